-- Nothing after the "?" of a database's URL is kept, since a part of a password may stand there. A
-- delivery is known by its URL, so the old records must be written as the new ones will be.
update _store.deliveries set
    url = regexp_replace(url, '\?.*', '?***'),
    error = regexp_replace(error, '(://[^\s?]*\?)\S*', '\1***', 'g');
update _store.runs set
    config = regexp_replace(config, '("url":"[^"?]*\?)(?:[^"\\]|\\.)*', '\1***', 'g'),
    error = regexp_replace(error, '(://[^\s?]*\?)\S*', '\1***', 'g');

-- Timestamps without a zone may have been read a day early, so files with dates are read again.
update _store.loads set outdated = true
where json_exists(read_as, '$.date_order') or json_extract_string(read_as, '$.years') = 'dates';

-- Whether its owner has paused the deployment. Prefect's own database may be deleted.
alter table _store.schedules add column paused boolean default false;

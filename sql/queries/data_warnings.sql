select code, message, share, answers
from _store.data_warnings
where edition_id = $edition
    or load_id in (select load_id from _store.edition_loads where edition_id = $edition)
order by share desc, load_id nulls last, position;

-- Claim rows that others replace, and how many raise each doubt.
select
    count(*) as rows,
    count(*) filter (not stands) as restated,
    sum(amount) filter (not stands) as amount,
    count(*) filter (doubt = 'may be a payment') as payments,
    count(*) filter (doubt = 'fell') as fell,
    count(*) filter (doubt = 'in several files') as in_several_files,
    count(*) filter (doubt = 'moved') as moved,
    min(claim_id) filter (doubt = 'moved') as example
from _store.rows_of([$edition], 'claims')
left join _store.claim_versions using (edition_id, load_id, line);

-- For each policy load that netting took rows from: what it gave, and how much of that is rejected.
with netted as (
    select load_id, count(*) as netted, sum(abs(claims)) as claims, sum(abs(amount)) as amount
    from _store.netting_rejects where edition_id = $edition group by load_id
),
given as (
    select load_id, sum(rows) as rows, coalesce(sum(rows) filter (outcome = 'rejected'), 0) as unread,
        sum(abs(claims)) as claims, sum(abs(amount)) as amount
    from _store.load_tallies where outcome != 'skipped' group by load_id
)
select load_id, file, rows::bigint as rows, netted, (netted + unread)::bigint as rejected,
    greatest(netted.claims / nullif(given.claims, 0), netted.amount / nullif(given.amount, 0), 0) as loss_share
from netted join given using (load_id) join _store.named_loads using (load_id)
order by load_id;

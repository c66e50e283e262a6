-- For each claims load: what it gave, and how much of that was unreadable or has no policy.
with claims as (
    select load_id, amount, policy_year is null as orphan, policy_year is null as rejected
    from _store.claim_rows([$edition])
    union all
    select load_id, amount, false, true from _store.rejects
    where load_id in (select load_id from _store.current_loads([$edition], 'claims'))
)
select load_id, file, count(*) as rows,
    count(*) filter (rejected) as rejected,
    count(*) filter (orphan) as orphans,
    sum(amount) filter (orphan) as orphan_amount,
    coalesce(sum(abs(amount)) filter (rejected) / nullif(sum(abs(amount)), 0), 0) as loss_share
from claims join _store.named_loads using (load_id)
group by load_id, file order by load_id;

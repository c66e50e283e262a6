-- The contracts in force in either of two runs; `change` is per unit of exposure, over the covers
-- that both runs have. Where there is no run before, the pure premium is set against that at the
-- prior rate.
create or replace macro _store.changes(before_no, after_no) as table
with like_for_like as (
    select contract_key, sum(b.premium) / nullif(sum(a.premium / a.exposure * b.exposure), 0) - 1 as change
    from (from _store.cover_prices where run_no = before_no and in_force and exposure > 0) as a
    join (from _store.cover_prices where run_no = after_no and in_force) as b using (contract_key)
    where a.cover is not distinct from b.cover
    group by contract_key
)
select contract_key, a.premium as before, b.premium as after, like_for_like.change
from (from _store.premiums where run_no = before_no and in_force) as a
full join (from _store.premiums where run_no = after_no and in_force) as b using (contract_key)
left join like_for_like using (contract_key)
where before_no is not null
union all
select contract_key, pure_premium / nullif(factor, 0), pure_premium, factor - 1
from (select *, {modifier} as factor from _store.premiums)
where before_no is null and run_no = after_no and in_force;

-- The contracts in force in either of two runs; `change` is per unit of exposure. Where there is no
-- run before, the pure premium is set against that at the prior rate.
create or replace macro _store.changes(before_no, after_no) as table
select
    contract_key,
    a.premium as before,
    b.premium as after,
    b.premium / nullif(b.exposure, 0) / nullif(a.premium / nullif(a.exposure, 0), 0) - 1 as change
from (from _store.premiums where run_no = before_no and in_force) as a
full join (from _store.premiums where run_no = after_no and in_force) as b using (contract_key)
where before_no is not null
union all
select
    contract_key,
    pure_premium * prior_rate / nullif(rate, 0),
    pure_premium,
    rate / nullif(prior_rate, 0) - 1
from _store.premiums
where before_no is null and run_no = after_no and in_force;

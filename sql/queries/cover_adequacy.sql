-- A cover's share of each contract in force, whose technical premium is shared like its premium.
select
    contract_key,
    own.pure_premium,
    whole.technical * coalesce(own.pure_premium / nullif(whole.pure_premium, 0), own.premium / nullif(whole.premium, 0), 0)
        as technical_premium,
    own.premium,
    whole.current_premium is not null as is_charged
from (from _store.cover_prices where run_no = $run and cover is not distinct from $cover and in_force) as own
join (select *, {technical} as technical from _store.premiums where run_no = $run) as whole using (contract_key);

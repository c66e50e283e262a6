-- The covers in force, each with its contract's technical premium and premium.
select contract_key, cover, own.pure_premium, own.premium as own_premium, technical_premium, whole.premium,
    whole.current_premium as charged, whole.current_premium is not null as is_charged
from (from _store.cover_prices where run_no = $run and in_force) as own
join (select *, {technical} as technical_premium from _store.premiums where run_no = $run) as whole using (contract_key);

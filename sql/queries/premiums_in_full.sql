-- The rows of premium_history, with last year's premium and each step from the pure premium.
select
    history.*,
    before.premium as last_year_premium,
    {technical} as technical_premium,
    steps.pure_premium as "expected claims",
    steps.* exclude (contract_key, pure_premium)
from (from premium_history where run_id = $run_id) as history
join (from _store.contracts where portfolio = $portfolio) using (contract)
join (select contract_key, {components} from _store.premiums where run_no = $run) as steps using (contract_key, pure_premium)
left join (select contract_key, premium from _store.premiums where run_no = $before and in_force) as before using (contract_key);

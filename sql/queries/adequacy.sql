-- Over the contracts in force whose current premium is known.
select
    count(*) as contracts,
    sum(current_premium) as current_premium,
    sum({technical}) as technical_premium,
    sum(premium) as premium,
    count(*) filter (current_premium < {technical}) as contracts_below,
    sum(greatest({technical} - current_premium, 0)) as shortfall
from _store.premiums
where run_no = $run and in_force and current_premium is not null
having sum({technical}) > 0;

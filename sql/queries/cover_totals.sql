select
    count(*) filter (in_force) as contracts_in_force,
    coalesce(sum(exposure) filter (in_force), 0) as exposure,
    coalesce(sum(pure_premium) filter (in_force), 0) as pure_premium,
    coalesce(sum(premium) filter (in_force), 0) as premium
from _store.cover_premiums
where run_no = $run and cover = $cover;

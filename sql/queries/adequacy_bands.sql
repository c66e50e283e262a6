-- The contracts in force, by how far their technical premium lies from what they are charged.
with gaps as (
    select current_premium, {technical} as technical, premium,
        len(list_filter($edges, lambda edge: technical >= current_premium * (1 + edge))) as band
    from _store.premiums where run_no = $run and in_force and current_premium is not null
)
select band, count(*) as contracts, sum(current_premium) as current_premium,
    sum(technical) as technical_premium, sum(premium) as premium
from gaps group by band order by band;

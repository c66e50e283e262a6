-- A book without covers has one, whose name is NULL.
create or replace view _store.cover_prices as
from _store.cover_premiums
union all by name
select run_no, contract_key, {figures}, base_ratio, scale, pure_premium, premium
from _store.premiums
where rate is not null;

create or replace view cover_premiums as
select run_id, contract, cover, {figures}, pure_premium, premium, rate / nullif(prior_rate, 0) as modifier
from _store.cover_prices
join _store.runs using (run_no)
join _store.contracts using (contract_key)
where runs.outcome = 'finished';

comment on view cover_premiums is
    'One row per run, contract and cover. A cover that a contract in force has dropped has an exposure of 0.';
comment on column cover_premiums.in_force is 'Whether the contract renews with this cover.';
comment on column cover_premiums.premium is
    'The contract''s premium, shared by pure premium; the shares add up to the cent.';

create or replace view unit_premiums as
select run_id, contract, cover, unit, exposure, prior_rate, rate, pure_premium, premium, in_force
from _store.unit_premiums
join _store.runs using (run_no)
join _store.contracts using (contract_key)
left join _store.units using (unit_key)
where runs.outcome = 'finished';

comment on view unit_premiums is 'One row per run, contract, cover and unit that is priced.';
comment on column unit_premiums.unit is 'The unit''s id; NULL for the rows that name none.';
comment on column unit_premiums.rate is 'Its prior rate times the modifier of its contract and cover.';
comment on column unit_premiums.premium is
    'The cover''s premium, shared by pure premium; the shares add up to the cent.';

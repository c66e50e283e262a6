create or replace view rate_table as
select runs.run_id, rates.* exclude (run_no)
from _store.rate_table as rates
join _store.runs using (run_no)
where runs.outcome = 'finished';

comment on view rate_table is
    'One row per finished run, cover and level or band of a factor. The rows that fit a risk multiply to its prior_rate.';
comment on column rate_table.factor is 'An attribute, several that are joined by " × ", or base for the base rate.';
comment on column rate_table.level is 'The value as text; NULL for the base rate and for a band.';
comment on column rate_table.low is 'A band holds the numbers from this one on.';
comment on column rate_table.high is 'A band holds the numbers below this one.';
comment on column rate_table.relativity is 'The base rate, or the factor on it.';

create or replace view bonus_malus as
select run_id, cover, contract, class, relativity
from _store.bonus_malus
join _store.runs using (run_no)
join _store.contracts using (contract_key)
where runs.outcome = 'finished';

comment on view bonus_malus is 'One row per finished run, contract and cover that is priced by a bonus-malus scale.';
comment on column bonus_malus.class is 'The class in the rating year; 0 is the best.';
comment on column bonus_malus.relativity is 'The factor of that class on the prior''s claim frequency.';

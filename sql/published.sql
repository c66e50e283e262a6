-- published.duckdb, filled from the warehouse for the published runs alone.
create schema _store;

create table _store.runs as
select run_no, run_id, portfolio, rating_year, model from {home}._store.runs where run_no in ({runs});

create table _store.priced as
select contract, run_no, {figures}, premium, modifier, {components_in_use}
from {home}._store.premiums
join {home}._store.contracts using (contract_key)
where run_no in ({runs});

create view _store.premium_steps as
select run_id, contract, {components_or_null} from _store.priced join _store.runs using (run_no);

create table runs as
select * replace ('published' as status) from {home}.main.runs
where run_id in (select run_id from _store.runs);

create table parameters as
from {home}.main.parameters where run_id in (select run_id from _store.runs);

create table development as
from {home}.main.development where run_id in (select run_id from _store.runs);

create table severity_curve as
from {home}.main.severity_curve where run_id in (select run_id from _store.runs);

create table rate_table as
from {home}.main.rate_table where run_id in (select run_id from _store.runs);

create table bonus_malus as
from {home}.main.bonus_malus where run_id in (select run_id from _store.runs);

create table referrals as
from {home}.main.referrals where run_id in (select run_id from _store.runs);

create view premiums as
select portfolio, rating_year, contract, run_id, model, {figures}, pure_premium, premium,
    {modifier} as modifier, {current_premium}
from _store.priced
join _store.runs using (run_no);

create table _store.covers as
select run_no, contract, cover, {figures}, pure_premium, premium
from {home}._store.cover_premiums
join {home}._store.contracts using (contract_key)
where run_no in ({runs});

create view cover_premiums as
select run_id, contract, cover, {figures}, pure_premium, premium, rate / nullif(prior_rate, 0) as modifier
from (from _store.covers union all by name from _store.priced where rate is not null)
join _store.runs using (run_no);

-- These rows keep their keys, and the view looks up the ids. Joining millions of ids here would take
-- longer than all the rest.
create table _store.units as
from {home}._store.unit_premiums where run_no in ({runs});

create table _store.contract_ids as
select contract_key, contract from {home}._store.contracts semi join _store.units using (contract_key);

create table _store.unit_ids as
select unit_key, unit from {home}._store.units semi join _store.units as priced using (unit_key);

create view unit_premiums as
select run_id, contract, cover, unit, exposure, prior_rate, rate, pure_premium, premium, in_force
from _store.units
join _store.runs using (run_no)
join _store.contract_ids using (contract_key)
left join _store.unit_ids using (unit_key);

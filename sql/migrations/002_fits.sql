-- What a run estimated. Runs of format 1 have none, nor have those of a user's own model.
create table _store.fits (
    run_no integer primary key,
    fit varchar not null  -- JSON, with a version of its own
);

alter table _store.runs add column format integer default 1;

-- Where two loads give the same contract-year or claim, the higher precedence counts.
alter table _store.edition_loads add column precedence integer;
update _store.edition_loads set precedence = load_id;

-- The cells of a profile as numbers: NaN for an empty one, and NULL for one that is no number.
create table _store.profile_numbers (
    load_id integer not null,
    profile integer not null,
    numbers double[] not null
);

drop macro table if exists _store.standing;

-- Claims without an id that another file seems to hold too.
select coalesce(sum(repeats), 0) from (
    select count(distinct load_id) - 1 as repeats
    from _store.rows_of([$edition], 'claims') where claim_id is null
    group by contract_key, cover, unit_key, year, first_day, amount
);

-- The renewal rows that name no cover, and whose unit or else contract had this one as its data ends.
with listed as (
    select load_id, line, contract_key, coalesce(unit_key, 0) as unit_key
    from _store.rows_of([{edition:d}], 'renewals') where cover is null
),
-- Time is in days for terms, and else in years. The unit 0 stands for the contract as a whole.
spans as (
    select
        contract_key,
        unnest(list_distinct([unit_key, 0])) as unit_key,
        cover,
        exposure / coalesce(duration, 1) as volume,
        if(duration is null, year, julian(first_day)) as opens,
        if(duration is null, year, julian(last_day)) as closes,
        year < {year:d} and (duration is null or first_day <= {as_of}::date) as is_past
    from _store.earned_rows
    where edition_id = {edition:d} and contract_key in (select contract_key from listed)
),
latest as (
    from spans
    window own as (partition by contract_key, unit_key)
    qualify coalesce(
        max(least(closes, julian({as_of}::date))) filter (is_past and volume > 0) over own, max(opens) over own
    ) between opens and closes
),
-- A cancelled cover counts only where all are cancelled.
covers as (
    select contract_key, unit_key, cover, sum(volume) > 0.03 * sum(greatest(volume, 0)) as goes_on
    from latest
    group by contract_key, unit_key, cover
    qualify goes_on = max(goes_on) over (partition by contract_key, unit_key)
),
held as (
    select contract_key, unit_key, bool_or(cover = {cover}) as is_held from covers group by contract_key, unit_key
)
select load_id, line
from listed
left join held as of_unit using (contract_key, unit_key)
left join (from held where unit_key = 0) as of_contract using (contract_key)
where coalesce(of_unit.is_held, of_contract.is_held)

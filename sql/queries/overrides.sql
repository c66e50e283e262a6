-- An edition's overrides. One is repeated if it has no last year, and the edition before had it too.
with own as (
    select edition_id, contract_key, amount as premium, credit, expires::integer as expires,
        cells[1] as reason, nullif(cells[2], '') as "by", load_id, line
    from _store.rows_of([$edition, $before], 'overrides') left join _store.profiles using (load_id, profile)
)
select contract, own.* exclude (edition_id, load_id), file,
    null::double as floor,  -- the least premium after its credit, unless that is the minimum
    expires is null and exists (
        from own as old where old.edition_id = $before and old.contract_key = own.contract_key
            and old.premium is not distinct from own.premium and old.credit is not distinct from own.credit
    ) as is_repeated
from own join _store.contracts using (contract_key) join _store.named_loads using (load_id)
where edition_id = $edition order by load_id, line;

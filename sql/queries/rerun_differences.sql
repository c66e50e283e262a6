-- If this column differs between two runs: in how many contracts, and by how much.
select '{column}' as "column", count(*) as contracts, max(abs(a.{column} - b.{column})) as largest,
    max(abs(a.{column} - b.{column}) / nullif(abs(a.{column}), 0)) as largest_relative
from (from _store.premiums where run_no = $one) as a
full join (from _store.premiums where run_no = $other) as b using (contract_key)
where a.{column} is distinct from b.{column} having count(*) > 0;

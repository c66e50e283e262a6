-- A row for each model, best first.
pivot (
    select model, metric, value from backtests
    where run_id = $run and cover is not distinct from $cover and year is null
)
on metric in (
    'deviance', 'deviance_gap', 'deviance_gap_se', 'tweedie_deviance', 'squared_error', 'gini',
    'actual_to_expected'
)
using max(value)
order by deviance, model;

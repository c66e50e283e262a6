create or replace view monitoring as
select
    priced.run_id,
    priced.portfolio,
    priced.rating_year,
    runs.run_id as monitored_by,
    found.* exclude (run_no, priced_by, position)
from _store.monitoring as found
join _store.runs using (run_no)
join _store.runs as priced on priced.run_no = found.priced_by
order by found.run_no, found.position;

comment on view monitoring is
    'One row per reprice and group of contracts: an earlier year''s published rates against its losses.';
comment on column monitoring.run_id is 'The run whose rates are tested.';
comment on column monitoring.monitored_by is 'The reprice that tested them, on its own loads.';
comment on column monitoring.unit is 'What actual and expected are: claims or amount.';
comment on column monitoring.kind is 'What makes the group: all, cover, decile, modifier or attribute.';
comment on column monitoring.attribute is 'Its name, if the group is a level of one.';
comment on column monitoring.level is 'The cover, the decile of the rate, the quintile of the modifier, or the level.';
comment on column monitoring.contracts is 'Those that the run priced, and that earned exposure in the group.';
comment on column monitoring.exposure is 'What they earned.';
comment on column monitoring.claims is 'Their number of claims, developed.';
comment on column monitoring.expected_claims is 'At the run''s frequencies or, if it priced a cost, at the contracts'' own past ones.';
comment on column monitoring.amount is 'Their losses, developed and not capped.';
comment on column monitoring.expected_amount is 'At the run''s rates; NULL if they were no money.';
comment on column monitoring.largest is 'The largest actual of any one contract.';
comment on column monitoring.expected_at_prior is 'What was expected before the modifier.';
comment on column monitoring.actual is 'claims or amount, as unit says.';
comment on column monitoring.expected is 'expected_claims or expected_amount, likewise.';
comment on column monitoring.se is 'The standard error of actual less expected.';
comment on column monitoring.ratio is 'Actual over expected.';
comment on column monitoring.low is 'The lower end of the ratio''s 95% interval.';
comment on column monitoring.high is 'The upper end.';
comment on column monitoring.capped is 'The amount with each claim capped as in the run; NULL without a cap.';
comment on column monitoring.expected_capped is 'The expected amount without its large-loss load.';
comment on column monitoring.capped_low is 'The lower end of the 95% interval of their ratio.';
comment on column monitoring.capped_high is 'The upper end.';
comment on column monitoring.missed is 'claims, capped or amount, if that is off beyond chance; else NULL.';

create or replace view premium_components as
select
    run_id,
    contract,
    list_position(string_split('{components}', ', '), component)::integer as step,
    component,
    value
from _store.premium_steps
unpivot (value for component in ({components}));

comment on view premium_components is
    'One row per step of a premium; a contract''s values add up to its premium.';
comment on column premium_components.step is
    'The order of the steps. One that is not configured has no row.';
comment on column premium_components.component is 'The name of the step.';
comment on column premium_components.value is 'What the step adds to the premium.';

create or replace view premium_components as
with steps (step, component) as (
    values
        (1, 'pure_premium'),
        (2, 'risk'),
        (3, 'fixed'),
        (4, 'expenses'),
        (5, 'profit'),
        (6, 'limits'),
        (7, 'rebalancing'),
        (8, 'minimum'),
        (9, 'override'),
        (10, 'rounding')
),
components as (
    select
        premium_steps.run_id,
        premium_steps.contract,
        steps.step,
        steps.component,
        case steps.component
            when 'pure_premium' then premium_steps.pure_premium
            when 'risk' then premium_steps.risk
            when 'fixed' then premium_steps.fixed
            when 'expenses' then premium_steps.expenses
            when 'profit' then premium_steps.profit
            when 'limits' then premium_steps.limits
            when 'rebalancing' then premium_steps.rebalancing
            when 'minimum' then premium_steps.minimum
            when 'override' then premium_steps.override
            when 'rounding' then premium_steps.rounding
        end as value
    from _store.premium_steps
    cross join steps
)
select run_id, contract, step, component, value
from components
where value is not null;

comment on view premium_components is
    'One row per step of a premium; a contract''s values add up to its premium.';
comment on column premium_components.run_id is 'The run, as in runs.';
comment on column premium_components.contract is
    'The contract''s id. The parts of a compound key are joined by |.';
comment on column premium_components.step is
    'The order of the steps. One that is not configured has no row.';
comment on column premium_components.component is 'The name of the step.';
comment on column premium_components.value is 'What the step adds to the premium.';

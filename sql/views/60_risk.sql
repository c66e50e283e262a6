create or replace view _store.latest_risks as
select runs.run_id, risks.*
from _store.risks
join _store.runs using (run_no)
qualify risks.risk_id = max(risks.risk_id) over (partition by run_no);

create or replace view risk as
select
    run_id,
    unit,
    mean,
    sd,
    premium,
    chance_of_loss,
    expected_claims,
    unnest(levels) as level,
    unnest(var) as var,
    unnest(tvar) as tvar,
    lost_mass,
    assumptions,
    assessed_at
from _store.latest_risks;

comment on view risk is
    'One row per run and level: the total loss of the contracts in force in the rating year.';
comment on column risk.unit is 'money, or claims where no amounts are mapped.';
comment on column risk.mean is 'The expected total: the pure premium in force.';
comment on column risk.sd is 'Its standard deviation, with the uncertainty of the rates.';
comment on column risk.premium is 'The premium in force, in the same unit.';
comment on column risk.chance_of_loss is 'The probability that the total exceeds the premium.';
comment on column risk.expected_claims is 'The expected number of claims.';
comment on column risk.level is 'The probability that var and tvar belong to.';
comment on column risk.var is 'Value at risk: the total is at most this, with that probability.';
comment on column risk.tvar is 'Tail value at risk: the mean of var over all higher levels.';
comment on column risk.lost_mass is 'The probability that lies beyond the grid of the calculation.';
comment on column risk.assumptions is 'What the figures assume, in words.';
comment on column risk.assessed_at is 'When they were calculated.';

create or replace view risk_curve as
select run_id, unnest(losses) as loss, unnest(exceedance) as exceedance
from _store.latest_risks;

comment on view risk_curve is 'One row per run and point of the distribution of its total loss.';
comment on column risk_curve.loss is 'A total, in the unit that the view risk gives.';
comment on column risk_curve.exceedance is 'The probability of a higher total.';

create or replace view retention as
select runs.run_id, retentions.* exclude (retention_id, run_no, position)
from _store.retentions
join _store.runs using (run_no)
qualify retentions.retention_id = max(retentions.retention_id) over (partition by run_no)
order by run_no, retentions.position;

comment on view retention is 'One row per run and cover. Figures are net of that cover.';
comment on column retention.cover is
    'none (the gross figures), quota share, excess of loss, or best (the two together).';
comment on column retention.quota is 'The share of each claim that the insurer keeps.';
comment on column retention.retention is
    'The most that it keeps of a claim, after the quota; NULL without excess of loss.';
comment on column retention.ceded_premium is 'What the reinsurers get, less commission.';
comment on column retention.expected_profit is 'After expenses, claims and reinsurance.';
comment on column retention.mean is 'The expected retained claims.';
comment on column retention.sd is 'Their standard deviation.';
comment on column retention.skewness is 'Their skewness, which the best cover makes least.';
comment on column retention.var_995 is 'Their value at risk at 99.5%.';
comment on column retention.unmet is 'The constraint that this cover breaks; NULL if none.';
comment on column retention.terms is 'The terms of [reinsurance] that were used, as JSON.';

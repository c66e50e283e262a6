-- Nothing after the "?" of a database's URL is kept, since a part of a password may stand there. A
-- delivery is known by its URL, so the old records must be written as the new ones will be.
update _store.deliveries set
    url = regexp_replace(url, '\?.*', '?***'),
    error = regexp_replace(error, '(://[^\s?]*\?)\S*', '\1***', 'g');
update _store.runs set
    config = regexp_replace(config, '("url":"[^"?]*\?)(?:[^"\\]|\\.)*', '\1***', 'g'),
    error = regexp_replace(error, '(://[^\s?]*\?)\S*', '\1***', 'g');

-- Timestamps without a zone may have been read a day early, so files with dates are read again.
update _store.loads set outdated = true
where json_exists(read_as, '$.date_order') or json_extract_string(read_as, '$.years') = 'dates';

-- Whether its owner has paused the deployment. Prefect's own database may be deleted.
alter table _store.schedules add column paused boolean default false;

-- A stored fit named each of its structures by Python module and class. It now uses a plain name.
update _store.fits set fit = list_reduce(
    [
        ['base.Flat', 'flat'],
        ['balance.Balanced', 'balanced'],
        ['auto.Blend', 'blend'],
        ['bayes.Conjugate', 'bayes'],
        ['bayes.TailIndex', 'bayes-pareto'],
        ['buhlmann.Unweighted', 'buhlmann'],
        ['buhlmann.Linear', 'buhlmann-straub'],
        ['dependent.TwoWay', 'dependent'],
        ['dependent.AboutKnownMean', 'dependent-known-mean'],
        ['evolutionary.Stationary', 'evolutionary'],
        ['hierarchical.Nested', 'hierarchical'],
        ['hierarchical_semilinear.InSectors', 'hierarchical-semilinear'],
        ['james_stein.OneFactor', 'james-stein'],
        ['state_space.Filtering', 'kalman'],
        ['limited_fluctuation.SquareRoot', 'limited-fluctuation'],
        ['multivariate.Informed', 'multivariate'],
        ['optimal.ByExposure', 'optimal-mixture'],
        ['optimal.FromTable', 'optimal-table'],
        ['poisson_gamma.GammaRisk', 'poisson-gamma'],
        ['poisson_mixture.Posterior', 'poisson-mixture'],
        ['regression.Sloped', 'regression'],
        ['semilinear.ByFunctions', 'semilinear'],
        ['state_space.StateSpace', 'states'],
        ['state_space.YearByYear', 'states-by-year'],
        ['state_space.Trending', 'states-with-trend']
    ],
    lambda fixed, names: [
        replace(fixed[1], '"kind":"' || names[1] || '"', '"kind":"' || names[2] || '"')
    ],
    [fit]
)[1];

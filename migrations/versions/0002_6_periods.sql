-- More kinds of period, the solar day, and passes that count once.

ALTER TABLE refgrid.layer
    DROP CONSTRAINT layer_period_check,
    ADD CONSTRAINT layer_period_check CHECK (period IN (
        'all', 'year', 'season', 'quarter', 'month', '16day', 'dekad', '8day', 'week', 'day')),
    ADD solar_day boolean NOT NULL DEFAULT false,
    ADD once_per_pass boolean NOT NULL DEFAULT false;
ALTER TABLE refgrid.ledger_entry ADD pass text;
CREATE INDEX ledger_entry_pass ON refgrid.ledger_entry (layer_id, pass) WHERE pass IS NOT NULL;
ALTER TABLE refgrid.scene ADD solar_day date;
COMMENT ON COLUMN refgrid.layer.period IS 'The span over which scenes are summed: all, year, season, quarter, month, 16day, dekad, 8day, week or day.';
COMMENT ON COLUMN refgrid.layer.solar_day IS 'Whether scenes fall into periods by local solar time, not by UTC.';
COMMENT ON COLUMN refgrid.layer.once_per_pass IS 'Whether ground that several scenes of one pass cover counts once.';
COMMENT ON COLUMN refgrid.ledger_entry.pass IS 'In a layer that counts once per pass, what the entries of one pass share. NULL if it stands alone.';
COMMENT ON COLUMN refgrid.scene.solar_day IS 'Its date by local solar time at its centre, in a layer that is kept by that. Else NULL.';

CREATE FUNCTION refgrid.period_start(kind text, day date) RETURNS date
LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$
    SELECT CASE
        WHEN kind = 'all' THEN DATE '0001-01-01'
        WHEN NOT isfinite(day) THEN day
        WHEN kind = 'season' THEN (date_trunc('quarter', day + interval '1 month') - interval '1 month')::date
        WHEN kind = 'dekad' THEN day - extract(day FROM day)::int + least((extract(day FROM day)::int - 1) / 10, 2) * 10 + 1
        WHEN kind = '16day' THEN day - (extract(doy FROM day)::int - 1) % 16
        WHEN kind = '8day' THEN day - (extract(doy FROM day)::int - 1) % 8
        ELSE date_trunc(kind, day::timestamp)::date
    END
$$;
COMMENT ON FUNCTION refgrid.period_start IS 'The first day of the period of this kind, such as month or dekad, that holds a day.';

CREATE OR REPLACE FUNCTION refgrid.periods_between(this refgrid.layer, since date, until date) RETURNS text
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET DateStyle = 'ISO' AS $$
BEGIN
    IF since > until THEN
        RAISE 'since (%) is after until (%)', since, until USING ERRCODE = 'invalid_parameter_value';
    ELSIF since IS NULL AND until IS NULL THEN
        RETURN 'true';
    ELSIF this.period = 'all' THEN
        RAISE WARNING 'layer % has no periods, so all its scenes count whatever the dates', this.name;
        RETURN 'true';
    END IF;
    RETURN format('period BETWEEN %L AND %L',
        coalesce(refgrid.period_start(this.period, since), '-infinity'), coalesce(until, 'infinity'));
END $$;
COMMENT ON FUNCTION refgrid.periods_between IS 'Internal. The condition that keeps the periods which overlap a range of dates.';

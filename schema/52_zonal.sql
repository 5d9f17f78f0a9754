-- Statistics of zones. The two internal functions take many zones, to plan one query for them all.

CREATE FUNCTION refgrid.values_in_zones(
    this refgrid.layer, zones geometry[], since date, until date, by_period boolean
) RETURNS TABLE (
    zone integer, period date, mean double precision, area double precision, seen double precision,
    total double precision
)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $function$
BEGIN
    -- OFFSET 0 keeps one look-up in the key for each run, whatever the statistics say.
    RETURN QUERY EXECUTE format($query$
        SELECT zone, nullif(period, '0001-01-01'), sum(inside * (sum_vw / sum_w)) / sum(inside),
               CASE WHEN count(share) = 0 THEN 0 ELSE sum(inside) END,
               CASE WHEN count(share) = 0 THEN 0 ELSE sum(inside * least(coverage, 1)) END,
               CASE WHEN ($1).weight = 'pixel' THEN sum(share * sum_vw) END
        FROM refgrid.zone_areas($1, $2) AS run, LATERAL (
            SELECT area + (k - first_k) * (slope + (k - first_k) * bend) AS inside, %s
            FROM refgrid.%I WHERE l = run.l AND k BETWEEN first_k AND last_k AND %s %s OFFSET 0
        ) AS cell (inside, period, sum_w, sum_vw, coverage)
        GROUP BY zone, period ORDER BY 1, 2
    $query$,
        CASE WHEN by_period THEN 'period, sum_w, sum_vw, coverage'
             ELSE 'NULL::date, sum(sum_w), sum(sum_vw), sum(coverage)' END,
        this.name || '_cells', refgrid.periods_between(this, since, until),
        CASE WHEN NOT by_period THEN 'GROUP BY k' END) USING this, zones;
END $function$;
COMMENT ON FUNCTION refgrid.values_in_zones IS 'Internal. The rows of zonal_series for zones numbered from 1, or one for each with its periods merged.';

CREATE FUNCTION refgrid.classes_in_zones(
    this refgrid.layer, zones geometry[], since date, until date, by_period boolean
) RETURNS TABLE (zone integer, period date, class bigint, area double precision, share double precision)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $function$
BEGIN
    -- A coverage that is not known is NaN, which sorts above 1: the whole cell then counts.
    RETURN QUERY EXECUTE format($query$
        SELECT zone, nullif(period, '0001-01-01'), class,
               CASE WHEN count(share) = 0 THEN 0 ELSE sum(inside) END,
               sum(inside) / sum(sum(inside)) OVER (PARTITION BY zone, period)
        FROM refgrid.zone_areas($1, $2) AS run, LATERAL (
            SELECT %1$s AS period, class, (area + (k - first_k) * (slope + (k - first_k) * bend))
                   * least(sum(coverage) OVER cell, 1) * (sum_w / sum(sum_w) OVER cell) AS inside
            FROM refgrid.%2$I WHERE l = run.l AND k BETWEEN first_k AND last_k AND %3$s
            WINDOW cell AS (PARTITION BY k, %1$s)
        ) AS cell
        GROUP BY zone, period, class ORDER BY 1, 2, 3
    $query$, CASE WHEN by_period THEN 'period' ELSE 'NULL::date' END,
        this.name || '_cells', refgrid.periods_between(this, since, until)) USING this, zones;
END $function$;
COMMENT ON FUNCTION refgrid.classes_in_zones IS 'Internal. The rows of zonal_classes for zones numbered from 1, in each period or with the periods merged.';

CREATE FUNCTION refgrid.zonal(
    layer text, zone geometry, since date DEFAULT NULL, until date DEFAULT NULL,
    OUT mean double precision, OUT area double precision
)
LANGUAGE sql STABLE COST 10000 SET search_path FROM CURRENT AS $$
    SELECT max(mean), coalesce(max(area), 0) FROM refgrid.values_in_zones(
        refgrid.named_layer(layer, false, 'zonal_classes'), ARRAY[zonal.zone], since, until, false)
$$;
COMMENT ON FUNCTION refgrid.zonal IS 'The mean of the cell means in a zone of any SRID, weighted by ground area inside it, and the square metres of it that lie in cells with data.';

CREATE FUNCTION refgrid.zonal_series(
    layer text, zone geometry, since date DEFAULT NULL, until date DEFAULT NULL
) RETURNS TABLE (
    period date, mean double precision, area double precision, seen double precision,
    total double precision
)
LANGUAGE sql STABLE COST 10000 ROWS 50 SET search_path FROM CURRENT AS $$
    SELECT period, mean, area, seen, total FROM refgrid.values_in_zones(
        refgrid.named_layer(layer, false, 'zonal_classes'), ARRAY[zonal_series.zone], since, until, true)
$$;
COMMENT ON FUNCTION refgrid.zonal_series IS 'For each period with data, oldest first: what zonal gives, the square metres that valid pixels covered, and the sum of those pixels.';

CREATE FUNCTION refgrid.zonal_classes(
    layer text, zone geometry, since date DEFAULT NULL, until date DEFAULT NULL
) RETURNS TABLE (class bigint, area double precision, share double precision)
LANGUAGE sql STABLE COST 10000 ROWS 10 SET search_path FROM CURRENT AS $$
    SELECT class, area, share FROM refgrid.classes_in_zones(
        refgrid.named_layer(layer, true, 'zonal'), ARRAY[zonal_classes.zone], since, until, false)
$$;
COMMENT ON FUNCTION refgrid.zonal_classes IS 'The square metres of a zone in any SRID that were seen as each class, and their share of all that was seen.';

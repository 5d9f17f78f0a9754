-- What a layer holds at a place, or over a range of dates.

CREATE FUNCTION refgrid.named_layer(layer text, categorical boolean DEFAULT NULL, instead text DEFAULT NULL)
RETURNS refgrid.layer
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    this refgrid.layer;
BEGIN
    SELECT * INTO this FROM refgrid.layer AS known WHERE known.name = named_layer.layer;
    IF NOT FOUND THEN
        RAISE 'there is no layer %', quote_nullable(layer)
            USING ERRCODE = 'undefined_object', HINT = 'SELECT name FROM refgrid.layer lists them.';
    END IF;
    IF this.categorical <> categorical THEN
        RAISE 'layer % holds %', layer,
            CASE WHEN categorical THEN 'values, not classes' ELSE 'classes, which have no mean' END
            USING ERRCODE = 'wrong_object_type', HINT = format('Use refgrid.%s.', instead);
    END IF;
    RETURN this;
END $$;
COMMENT ON FUNCTION refgrid.named_layer IS 'Internal. The layer of this name, or an error. If it is not of the kind asked for, the error names what to use instead.';

CREATE FUNCTION refgrid.series(layer text, point geometry)
RETURNS TABLE (period date, mean double precision, stddev double precision, weight double precision)
LANGUAGE plpgsql STABLE STRICT ROWS 50 SET search_path FROM CURRENT AS $$
DECLARE
    this refgrid.layer := refgrid.named_layer(layer, false, layer || '_dominant with refgrid.address');
    cell record := refgrid.address(this.grid, point);
BEGIN
    RETURN QUERY EXECUTE format(
        'SELECT period, mean, stddev, weight FROM refgrid.%I WHERE l = $1 AND k = $2 ORDER BY period',
        layer || '_mean') USING cell.l, cell.k;
END $$;
COMMENT ON FUNCTION refgrid.series IS 'The periods of the cell that holds a point in any SRID, oldest first.';

CREATE FUNCTION refgrid.periods_between(this refgrid.layer, since date, until date) RETURNS text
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

-- OFFSET 0, here and below, keeps one look-up in the key for each run, whatever the statistics say.
CREATE FUNCTION refgrid.cells_query(this refgrid.layer, since date, until date, zoned boolean) RETURNS text
LANGUAGE sql STABLE SET search_path FROM CURRENT AS $$
    SELECT format(CASE WHEN zoned THEN
        'SELECT cell.* FROM refgrid.zone_runs($1, $2) AS run, LATERAL (
             SELECT * FROM refgrid.%I WHERE l = run.l AND k BETWEEN first_k AND last_k AND %s OFFSET 0
         ) AS cell'
        ELSE 'SELECT * FROM refgrid.%I WHERE %s' END,
        this.name || '_cells', refgrid.periods_between(this, since, until))
$$;
COMMENT ON FUNCTION refgrid.cells_query IS 'Internal. The query for a layer''s rows in a range of dates. If zoned, it takes the layer as $1 and a zone as $2.';

CREATE FUNCTION refgrid.composite(
    layer text, since date DEFAULT NULL, until date DEFAULT NULL, zone geometry DEFAULT NULL
) RETURNS TABLE (
    id bigint, l integer, k integer, period date, mean double precision, stddev double precision,
    min double precision, max double precision, weight double precision, coverage double precision,
    scenes integer, geom geometry
)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $function$
DECLARE
    this refgrid.layer := refgrid.named_layer(layer, false, 'composite_dominant');
BEGIN
    -- The spread is that within periods plus that between them. A product that underflows is an error.
    RETURN QUERY EXECUTE format(refgrid.render($template$
        SELECT {cell}, l, k, NULL::date, sum(sum_vw) / sum(sum_w),
               CASE WHEN min(min) = max(max) THEN 0 ELSE sqrt(sum(
                   m2 + CASE WHEN abs(apart) < 1e-120::float8 THEN 0 ELSE sum_w * apart * apart END
               ) / sum(sum_w)) END,
               min(min), max(max), sum(sum_w), sum(coverage), sum(scenes)::integer, {geom}::geometry
        FROM (
            SELECT *, sum_vw / sum_w - sum(sum_vw) OVER cell / sum(sum_w) OVER cell AS apart
            FROM (%s) AS cells WINDOW cell AS (PARTITION BY l, k)
        ) AS cells
        GROUP BY l, k
    $template$, layer), refgrid.cells_query(this, since, until, zone IS NOT NULL)) USING this, zone;
END $function$;
COMMENT ON FUNCTION refgrid.composite IS 'The columns of <layer>_mean, with the periods that overlap the dates merged from their sums. A zone keeps it to the cells under that polygon.';

CREATE FUNCTION refgrid.composite_dominant(
    layer text, since date DEFAULT NULL, until date DEFAULT NULL, zone geometry DEFAULT NULL
) RETURNS TABLE (
    id bigint, l integer, k integer, period date, class bigint, share double precision,
    heaviest_class bigint, weight double precision, geom geometry
)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $function$
DECLARE
    this refgrid.layer := refgrid.named_layer(layer, true, 'composite');
BEGIN
    RETURN QUERY EXECUTE format(refgrid.render($template$
        SELECT {cell}, l, k, NULL::date, {dominant}, {geom}::geometry
        FROM (
            SELECT l, k, class, sum(sum_w) AS sum_w, max(max_w) AS max_w,
                   max(sum(sum_w)) OVER cell AS most, max(max(max_w)) OVER cell AS heaviest
            FROM (%s) AS cells GROUP BY l, k, class WINDOW cell AS (PARTITION BY l, k)
        ) AS cells
        GROUP BY l, k
    $template$, layer), refgrid.cells_query(this, since, until, zone IS NOT NULL)) USING this, zone;
END $function$;
COMMENT ON FUNCTION refgrid.composite_dominant IS 'The columns of <layer>_dominant, with the periods that overlap the dates merged from their sums. A zone keeps it to the cells under that polygon.';

CREATE FUNCTION refgrid.extent(layer text) RETURNS geometry
LANGUAGE sql STABLE STRICT SET search_path FROM CURRENT AS $$
    SELECT ST_MakeEnvelope(
        g.west + west_k * g.cell_width, g.north - held.last_l * g.cell_height,
        g.west + least(east_k, g.columns) * g.cell_width, g.north - (held.first_l - 1) * g.cell_height,
        g.srid)
    FROM refgrid.named_layer(layer) AS this, refgrid.named_grid(this.grid) AS g,
         refgrid.lines_with_cells(this.name) AS held, LATERAL (
        SELECT min(tile_k) * 64::bigint AS west_k, (max(tile_k) + 1) * 64::bigint AS east_k
        FROM refgrid.ledger_tile WHERE layer_id = this.id
    ) AS tiles
$$;
COMMENT ON FUNCTION refgrid.extent IS 'A rectangle round a layer''s cells, found without reading them: up to 63 cells too wide on either side. NULL for an empty layer.';

-- Zones by period, points as zones, the ground that was seen, and totals.

DROP FUNCTION refgrid.densified, refgrid.zone_on_grid, refgrid.zone_areas;

CREATE FUNCTION refgrid.densified(shape geometry, metres double precision DEFAULT NULL) RETURNS geometry
LANGUAGE sql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
    SELECT ST_Collect(ST_Segmentize(geom, CASE WHEN metres IS NULL THEN perimeter / 1000
        ELSE greatest(perimeter / 40000, metres / coalesce((
            SELECT 111e3 FROM spatial_ref_sys WHERE srid = ST_SRID(shape) AND proj4text LIKE '+proj=longlat%'), 1))
        END))
    FROM ST_Dump(shape), ST_Perimeter(ST_Envelope(geom)) AS perimeter WHERE ST_Area(geom) > 0
$$;
COMMENT ON FUNCTION refgrid.densified IS 'Internal. Polygons with enough vertices to keep their course in another CRS, or one every so many metres.';

CREATE FUNCTION refgrid.zone_on_grid(g refgrid.grid, zone geometry, seamless boolean DEFAULT false)
RETURNS geometry
LANGUAGE plpgsql STABLE STRICT SET search_path FROM CURRENT AS $$
DECLARE
    bounds box2d := ST_MakeBox2D(
        ST_MakePoint(g.west, g.south), ST_MakePoint(least(g.east, g.west + g.turn), g.north));
    -- In metres. A side this long bends by under a millionth of a cell.
    step double precision := CASE WHEN seamless THEN
        least(200, 4 * sqrt(g.cell_height * CASE WHEN g.geographic THEN 4e7 / g.turn ELSE 1 END)) END;
BEGIN
    IF ST_IsEmpty(zone) THEN
        RETURN NULL;
    ELSIF ST_Dimension(zone) < 2 THEN
        RAISE 'a zone must be a polygon, not a %', lower(GeometryType(zone))
            USING ERRCODE = 'invalid_parameter_value', HINT = 'Give it an area with ST_Buffer.';
    END IF;
    zone := refgrid.mended(ST_Force2D(ST_CurveToLine(zone)));
    IF ST_SRID(zone) IN (0, g.srid) THEN
        zone := ST_SetSRID(zone, g.srid);
    ELSIF g.geographic THEN
        zone := refgrid.densified(zone, step);
    ELSE
        -- Cut first to where the grid's projection holds: a zone may be the whole world.
        IF ST_SRID(zone) <> 4326 THEN
            zone := refgrid.densified(zone, step);
            -- What is left to divide is the cut, which lies off the grid.
            step := 10 * step;
        END IF;
        zone := refgrid.densified(refgrid.transformed(zone, 4326, refgrid.surroundings(g), 360), step);
        IF refgrid.transformed_or_null(zone, g.srid) IS NULL AND zone IS NOT NULL THEN
            -- The map shows one side of the Earth: keep the zone to the squares that are wholly on it.
            SELECT refgrid.densified(ST_Intersection(refgrid.mended(zone), ST_Union(geom)), step) INTO zone
            FROM ST_SquareGrid(3, zone) WHERE refgrid.transformed_or_null(geom, g.srid) IS NOT NULL;
        END IF;
    END IF;
    zone := refgrid.transformed(zone, g.srid, bounds, g.turn);
    -- Most of the vertices that were added to a small zone prove needless.
    zone := ST_Simplify(zone, CASE WHEN seamless THEN 1e-10 ELSE 1e-7 END
                              * ST_Area(zone) / nullif(ST_Perimeter(zone), 0), true);
    RETURN ST_TransScale(zone, -g.west, -g.north, 1 / g.cell_width, -1 / g.cell_height);
END $$;
COMMENT ON FUNCTION refgrid.zone_on_grid IS 'Internal. The part of a zone that lies on a grid, in grid coordinates. If seamless, zones that tile still do so to 1e-9 of their area.';

CREATE OR REPLACE FUNCTION refgrid.zone_runs(this refgrid.layer, zone geometry)
RETURNS TABLE (l integer, first_k integer, last_k integer, share double precision)
LANGUAGE plpgsql STABLE STRICT SET search_path FROM CURRENT AS $$
DECLARE
    g refgrid.grid := refgrid.named_grid(this.grid);
    shape geometry := refgrid.zone_on_grid(g, zone, true);
    first_l integer := 1;
    last_l integer := g.lines;
BEGIN
    IF ST_YMax(shape) - ST_YMin(shape) > 1000 THEN
        SELECT * INTO first_l, last_l FROM refgrid.lines_with_cells(this.name);
    END IF;
    RETURN QUERY SELECT * FROM refgrid.runs(g, shape, first_l, last_l);
END $$;
COMMENT ON FUNCTION refgrid.zone_runs IS 'Internal. The runs of a zone in any SRID, at least in the lines where a layer has cells.';

CREATE FUNCTION refgrid.zone_areas(this refgrid.layer, zones geometry[])
RETURNS TABLE (zone integer, l integer, first_k integer, last_k integer, share double precision,
               area double precision, slope double precision, bend double precision)
LANGUAGE plpgsql STABLE STRICT SET search_path FROM CURRENT AS $$
DECLARE
    g refgrid.grid := refgrid.named_grid(this.grid);
    longest bigint := CASE WHEN g.geographic THEN g.columns ELSE ceil(2e5 / g.cell_width) END;
    shape geometry;
    span double precision;
    middle double precision;
BEGIN
    zone := 0;
    FOREACH shape IN ARRAY zones LOOP
        zone := zone + 1;
        IF ST_Dimension(shape) = 0 THEN
            RETURN QUERY
            SELECT zone, cell.l, cell.k, cell.k, NULL::float8, 1::float8, 0::float8, 0::float8
            FROM ST_DumpPoints(shape) AS point, refgrid.address(g.name, point.geom) AS cell
            WHERE cell.l IS NOT NULL;
            CONTINUE;
        END IF;
        FOR l, first_k, last_k, share IN
            SELECT whole.l, k, least(k + longest - 1, whole.last_k), whole.share
            FROM refgrid.zone_runs(this, shape) AS whole,
                 generate_series(whole.first_k, whole.last_k, longest) AS k
        LOOP
            span := last_k - first_k;
            area := share * refgrid.ground_area(g, l, first_k);
            slope := 0; bend := 0;
            IF span > 0 AND NOT g.geographic THEN
                middle := share * refgrid.ground_area(g, l, first_k + span / 2);
                bend := 2 * (area - 2 * middle + share * refgrid.ground_area(g, l, last_k)) / span ^ 2;
                slope := 2 * (middle - area) / span - bend * span / 2;
            END IF;
            RETURN NEXT;
        END LOOP;
    END LOOP;
END $$;
COMMENT ON FUNCTION refgrid.zone_areas IS 'Internal. The runs of zones, which are numbered from 1. A cell n = k - first_k along one has area + slope n + bend n^2 square metres inside the zone. A point''s cell has no share, and counts 1.';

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

CREATE OR REPLACE FUNCTION refgrid.zonal(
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

CREATE OR REPLACE FUNCTION refgrid.zonal_classes(
    layer text, zone geometry, since date DEFAULT NULL, until date DEFAULT NULL
) RETURNS TABLE (class bigint, area double precision, share double precision)
LANGUAGE sql STABLE COST 10000 ROWS 10 SET search_path FROM CURRENT AS $$
    SELECT class, area, share FROM refgrid.classes_in_zones(
        refgrid.named_layer(layer, true, 'zonal'), ARRAY[zonal_classes.zone], since, until, false)
$$;
COMMENT ON FUNCTION refgrid.zonal_classes IS 'The square metres of a zone in any SRID that were seen as each class, and their share of all that was seen.';

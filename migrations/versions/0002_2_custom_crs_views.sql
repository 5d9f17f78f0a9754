-- Views in a CRS with no EPSG code get an index that pg_restore --jobs can build.

CREATE FUNCTION refgrid.custom_crs_cell(
    cell geometry, srid integer, turn double precision, widest double precision, loaded_last regclass
) RETURNS geometry
LANGUAGE plpgsql IMMUTABLE COST 10000 SET search_path FROM CURRENT AS $$
BEGIN
    IF widest IS NULL THEN
        RETURN ST_Transform(cell, srid);
    END IF;
    RETURN refgrid.projected_cell(cell, srid, turn, widest);
EXCEPTION WHEN internal_error THEN
    IF SQLERRM NOT LIKE '%Cannot find SRID%' THEN RAISE; END IF;
    RETURN refgrid.cell_once_restored(cell, srid, turn, widest);
END $$;
COMMENT ON FUNCTION refgrid.custom_crs_cell IS 'Internal. A cell in another SRID, where either CRS has no EPSG code.';

CREATE FUNCTION refgrid.cell_once_restored(
    cell geometry, srid integer, turn double precision, widest double precision
) RETURNS geometry
LANGUAGE plpgsql VOLATILE SET search_path FROM CURRENT AS $$
DECLARE
    waited constant boolean := coalesce(current_setting('refgrid.crs_awaited', true) = 'on', false);
BEGIN
    FOR attempt IN 1..40 LOOP
        IF (SELECT count(*) FROM spatial_ref_sys AS known
            WHERE known.srid IN (ST_SRID(cell), cell_once_restored.srid)) = 2
            OR current_query() !~ '^\s*CREATE INDEX'
        THEN
            -- The subquery keeps the planner, whose snapshot is older, from working this out.
            RETURN CASE WHEN widest IS NULL THEN ST_Transform(cell, (SELECT srid))
                        ELSE refgrid.projected_cell(cell, (SELECT srid), turn, widest) END;
        END IF;
        EXIT WHEN waited;
        PERFORM pg_sleep(0.05);
    END LOOP;
    IF NOT waited THEN
        PERFORM set_config('refgrid.crs_awaited', 'on', true);
        RAISE WARNING 'an index in SRID % is being restored before its CRS, so map windows will be slow', srid
            USING HINT = 'Run REINDEX SCHEMA refgrid once the restore has ended.';
    END IF;
    -- BRIN checks each row again, so a box round everything only costs time.
    RETURN ST_MakeEnvelope(-1e30, -1e30, 1e30, 1e30, srid);
END $$;
COMMENT ON FUNCTION refgrid.cell_once_restored IS 'Internal. A cell in another SRID, for an index that is restored before a CRS. It waits up to 2 seconds for both.';

CREATE OR REPLACE FUNCTION refgrid.create_projected_view(
    layer text, srid integer, turn double precision, widest double precision, segment double precision
) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT SET extra_float_digits = 1 AS $function$
DECLARE
    base text := layer || CASE WHEN (refgrid.named_layer(layer)).categorical THEN '_dominant' ELSE '_mean' END;
    shape text := CASE WHEN segment IS NULL THEN '{geom}' ELSE format('ST_Segmentize({geom}, %L)', segment) END;
BEGIN
    shape := CASE
        WHEN greatest(srid, (refgrid.named_grid((refgrid.named_layer(layer)).grid)).srid) >= 900000
        THEN format('refgrid.custom_crs_cell(%s, %s, %L, %L, %L)', shape, srid,
                    CASE WHEN widest IS NOT NULL THEN turn END, widest, 'refgrid.alembic_version')
        WHEN widest IS NULL THEN format('ST_Transform(%s, %s)', shape, srid)
        ELSE format('refgrid.projected_cell(%s, %s, %L, %L)', shape, srid, turn, widest)
    END;
    EXECUTE refgrid.render(format($template$
        CREATE INDEX IF NOT EXISTS {layer}_cells_%2$s ON refgrid.{layer}_cells
            USING brin ((%3$s::geometry(Polygon, %2$s)), period) WITH (pages_per_range = 4);
        ALTER INDEX refgrid.{layer}_cells_%2$s ALTER COLUMN 1 SET STATISTICS 10;
        CREATE OR REPLACE VIEW refgrid.%1$s_%2$s AS
        SELECT %4$s, %3$s::geometry(Polygon, %2$s) AS geom FROM refgrid.%1$s;
        COMMENT ON VIEW refgrid.%1$s_%2$s IS 'The view %1$s with its polygons in SRID %2$s.';
        ANALYZE refgrid.{layer}_cells;
    $template$, base, srid, shape, (
        SELECT string_agg(attname, ', ' ORDER BY attnum) FROM pg_attribute
        WHERE attrelid = format('refgrid.%I', base)::regclass AND attname <> 'geom')), layer);
    PERFORM refgrid.publish(format('refgrid.%I', base || '_' || srid));
END $function$;

-- The arguments that made each view are read back from its index.
DO $$
DECLARE
    number constant text := $re$\(?'?([-+.e0-9]+|NULL)'?\)?::double precision$re$;
    old record;
    torn text[];
BEGIN
    FOR old IN
        SELECT layer.name AS layer, found.srid, indexrelid::regclass AS index,
               pg_get_expr(indexprs, indrelid) AS shape
        FROM refgrid.layer
        JOIN refgrid.grid ON grid.name = layer.grid
        JOIN pg_index ON indrelid = to_regclass(format('refgrid.%I', layer.name || '_cells'))
        JOIN pg_class ON pg_class.oid = indexrelid,
        LATERAL (SELECT substring(relname FROM '^' || layer.name || '_cells_([0-9]{1,6})$')::integer) AS found (srid)
        WHERE found.srid IS NOT NULL AND greatest(found.srid, grid.srid) >= 900000
    LOOP
        torn := regexp_match(old.shape, format('projected_cell\(.*, %s, %s, %2$s\)', old.srid, number));
        EXECUTE format('DROP INDEX %s', old.index);
        PERFORM refgrid.create_projected_view(
            old.layer, old.srid, nullif(torn[1], 'NULL')::double precision, torn[2]::double precision,
            substring(old.shape FROM format('st_segmentize\(.*?::geometry\(Polygon,[0-9]+\), %s', number))::double precision);
    END LOOP;
END $$;

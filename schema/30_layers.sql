-- The templates of a layer's own table and views. They live in the database, so a migration that
-- changes one can apply it to every layer.

CREATE FUNCTION refgrid.render(template text, layer text) RETURNS text
LANGUAGE plpgsql STABLE STRICT SET extra_float_digits = 1 AS $$
DECLARE
    this refgrid.layer;
    g refgrid.grid;
    cell_number text;
BEGIN
    SELECT * INTO STRICT this FROM refgrid.layer AS known WHERE known.name = render.layer;
    g := refgrid.named_grid(this.grid);
    cell_number := format('(l - 1)::bigint * %s + k', g.columns);
    -- The catalog's checks allow only plain identifiers as names.
    template := replace(template, '{layer}', this.name);
    template := replace(template, '{cell}', cell_number);
    -- Weights within 1e-9 of each other tie, so that rounding never picks the class.
    template := replace(template, '{dominant}', $q$
        min(class) FILTER (WHERE sum_w >= most * (1 - 1e-9)::float8) AS class,
        max(sum_w) / sum(sum_w) AS share,
        min(class) FILTER (WHERE max_w >= heaviest * (1 - 1e-9)::float8) AS heaviest_class,
        sum(sum_w) AS weight$q$);
    template := replace(template, '{period}',
        CASE this.period WHEN 'all' THEN 'NULL::date' ELSE 'period' END);
    template := replace(template, '{id}', CASE this.period
        WHEN 'all' THEN cell_number
        ELSE format('(%s)::bigint * %s + %s', CASE this.period
            WHEN 'year' THEN $q$date_part('year', period)$q$
            WHEN 'month' THEN $q$date_part('year', period) * 12 + date_part('month', period)$q$
            ELSE $q$period - DATE '0001-01-01'$q$
        END, g.lines::bigint * g.columns, cell_number)
    END);
    -- The index and the views share this expression, which is how the planner pairs them.
    RETURN replace(template, '{geom}', format(
        'ST_MakeEnvelope(%1$L::float8 + (k - 1) * %3$L::float8, %2$L::float8 - l * %4$L::float8, '
        '%1$L::float8 + k * %3$L::float8, %2$L::float8 - (l - 1) * %4$L::float8, %5$s)'
        '::geometry(Polygon, %5$s)',
        g.west, g.north, g.cell_width, g.cell_height, g.srid));
END $$;
COMMENT ON FUNCTION refgrid.render IS 'Internal. Fills {layer}, {cell}, {dominant}, {period}, {id} and {geom} in a template of SQL.';

CREATE FUNCTION refgrid.comment_columns(relation regclass) RETURNS void
LANGUAGE plpgsql STRICT AS $$
DECLARE
    described record;
BEGIN
    FOR described IN
        SELECT name, meaning
        FROM (VALUES
            ('id', 'A stable, unique number for the cell and period.'),
            ('l', 'The cell''s line, southward from 1.'),
            ('k', 'The cell''s column, eastward from 1.'),
            ('period', 'The period''s first day. In a layer without periods: NULL in the views, 0001-01-01 in the table.'),
            ('scenes', 'How many scenes gave the cell a value.'),
            ('sum_vw', 'The sum of value times weight.'),
            ('sum_w', 'The sum of weights.'),
            ('m2', 'The sum of weight times the squared difference from the mean.'),
            ('max_w', 'The greatest weight of a single pixel.'),
            ('mean', 'The weighted mean.'),
            ('stddev', 'The weighted population standard deviation.'),
            ('min', 'The least value of any pixel that overlaps the cell.'),
            ('max', 'The greatest value of any pixel that overlaps the cell.'),
            ('weight', 'The sum of weights: pixels, or square metres in a layer weighted by area.'),
            ('coverage', 'The share of the cell that was seen, summed over scenes. For a class: seen as that class, and NaN where a scene from before schema 0002 counts.'),
            ('class', 'The class. In a _dominant view, the one with most weight; ties go to the lowest.'),
            ('share', 'The class''s share of the cell''s weight.'),
            ('heaviest_class', 'The class of the heaviest single pixel; ties go to the lowest.'),
            ('geom', 'The cell''s polygon.')
        ) AS known (name, meaning)
        JOIN pg_catalog.pg_attribute ON attrelid = relation AND attname = name
    LOOP
        EXECUTE format('COMMENT ON COLUMN %s.%I IS %L', relation, described.name, described.meaning);
    END LOOP;
END $$;
COMMENT ON FUNCTION refgrid.comment_columns IS 'Internal. Comments the columns of a layer''s table or view.';

-- Default privileges would hold only for what one role creates.
CREATE FUNCTION refgrid.share(relation regclass) RETURNS void
LANGUAGE plpgsql STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    model pg_class;
    given record;
BEGIN
    SELECT * INTO model FROM pg_class WHERE oid = 'refgrid.ledger_tile'::regclass;
    IF pg_has_role(model.relowner, 'USAGE') THEN
        EXECUTE format('ALTER TABLE %s OWNER TO %s', relation, model.relowner::regrole);
    END IF;
    FOR given IN SELECT * FROM aclexplode(model.relacl) LOOP
        EXECUTE format('GRANT %s ON %s TO %s', given.privilege_type, relation,
            CASE given.grantee WHEN 0 THEN 'PUBLIC' ELSE given.grantee::regrole::text END);
    END LOOP;
END $$;
COMMENT ON FUNCTION refgrid.share IS 'Internal. Gives a table or view the owner and the privileges of the ledger.';

CREATE FUNCTION refgrid.publish(relation regclass) RETURNS void
LANGUAGE sql STRICT AS $$
    SELECT refgrid.comment_columns(relation);
    SELECT refgrid.share(relation);
$$;
COMMENT ON FUNCTION refgrid.publish IS 'Internal. Readies a layer''s new table or view for its readers.';

CREATE FUNCTION refgrid.partition_column(layer text) RETURNS text
LANGUAGE sql STABLE STRICT AS $$
    SELECT CASE WHEN this.period <> 'all' THEN 'period' WHEN g.lines::bigint * g.columns > 2 ^ 20 THEN 'l' END
    FROM refgrid.layer AS this JOIN refgrid.grid AS g ON g.name = this.grid
    WHERE this.name = partition_column.layer
$$;
COMMENT ON FUNCTION refgrid.partition_column IS 'Internal. The column by which a layer''s cells are best partitioned. NULL if one table will do.';

CREATE FUNCTION refgrid.create_layer_table(layer text) RETURNS void
LANGUAGE plpgsql STRICT SET search_path FROM CURRENT AS $function$
DECLARE
    -- Half-empty pages let every row be updated in place, so the table and its key stop growing.
    -- Parallel workers take longer to load PostGIS than a map window takes to read.
    layout text := coalesce('PARTITION BY RANGE (' || refgrid.partition_column(layer) || ')',
                            'WITH (fillfactor = 48, parallel_workers = 0)');
    column_name name;
BEGIN
    IF (SELECT categorical FROM refgrid.layer WHERE name = create_layer_table.layer) THEN
        EXECUTE refgrid.render($template$
            CREATE TABLE refgrid.{layer}_cells (
                l         integer NOT NULL,
                k         integer NOT NULL,
                period    date NOT NULL,
                class     bigint NOT NULL,
                sum_w     double precision NOT NULL,
                max_w     double precision NOT NULL,
                coverage  double precision NOT NULL DEFAULT 'NaN',
                PRIMARY KEY (l, k, period, class)
            )
        $template$, layer) || layout;
    ELSE
        EXECUTE refgrid.render($template$
            CREATE TABLE refgrid.{layer}_cells (
                l         integer NOT NULL,
                k         integer NOT NULL,
                period    date NOT NULL,
                scenes    integer NOT NULL,
                sum_w     double precision NOT NULL,
                sum_vw    double precision NOT NULL,
                m2        double precision NOT NULL,
                min       double precision NOT NULL,
                max       double precision NOT NULL,
                coverage  double precision NOT NULL,
                PRIMARY KEY (l, k, period)
            )
        $template$, layer) || layout;
    END IF;

    EXECUTE refgrid.render($template$
        -- Rows arrive in line order, so BRIN finds a window at a fraction of GiST's cost to write.
        -- The planner trusts BRIN as far as a filtered column follows the order of the rows. Polygons
        -- may not seem to, and periods do: hence the views' condition on period, which always holds.
        CREATE INDEX {layer}_cells_geom ON refgrid.{layer}_cells USING brin (({geom}), period)
            WITH (pages_per_range = 4);
        ALTER INDEX refgrid.{layer}_cells_geom ALTER COLUMN 1 SET STATISTICS 10;
        COMMENT ON TABLE refgrid.{layer}_cells IS
            'The sums of layer {layer} by cell and period. Only refgrid writes here.';
    $template$, layer);

    -- A small sample makes ANALYZE cheap enough to follow an ingest.
    FOR column_name IN
        SELECT attname FROM pg_attribute
        WHERE attrelid = format('refgrid.%I', layer || '_cells')::regclass AND attnum > 0
    LOOP
        EXECUTE format('ALTER TABLE refgrid.%I ALTER %I SET STATISTICS 10', layer || '_cells', column_name);
    END LOOP;
    PERFORM refgrid.publish(format('refgrid.%I', layer || '_cells'));
END $function$;
COMMENT ON FUNCTION refgrid.create_layer_table IS 'Internal. Makes a layer''s table of cells.';

CREATE FUNCTION refgrid.create_layer_views(layer text) RETURNS void
LANGUAGE plpgsql STRICT SET search_path FROM CURRENT AS $function$
DECLARE
    -- No setting of a table keeps parallel workers from sharing its partitions out among them. This
    -- condition does, since they may not call the function. It always holds.
    serial text := CASE WHEN pg_partition_root(format('refgrid.%I', layer || '_cells')) IS NOT NULL
        THEN ' AND l <> -pg_backend_pid()' ELSE '' END;
BEGIN
    IF NOT (SELECT categorical FROM refgrid.layer WHERE name = create_layer_views.layer) THEN
        EXECUTE refgrid.render(replace($template$
            CREATE OR REPLACE VIEW refgrid.{layer}_mean AS
            SELECT {id} AS id, l, k, {period} AS period,
                   sum_vw / sum_w AS mean,
                   CASE WHEN min = max THEN 0 ELSE sqrt(m2 / sum_w) END AS stddev,
                   min, max, sum_w AS weight, coverage, scenes, {geom} AS geom
            FROM refgrid.{layer}_cells AS cells WHERE cells.period > '-infinity'{serial};
            COMMENT ON VIEW refgrid.{layer}_mean IS 'The mean of layer {layer} in each cell and period.';
        $template$, '{serial}', serial), layer);
        PERFORM refgrid.publish(format('refgrid.%I', layer || '_mean'));
        RETURN;
    END IF;

    EXECUTE refgrid.render(replace($template$
        CREATE OR REPLACE VIEW refgrid.{layer}_classes AS
        SELECT l, k, {period} AS period, class, sum_w AS weight,
               sum_w / sum(sum_w) OVER (PARTITION BY l, k, cells.period) AS share
        FROM refgrid.{layer}_cells AS cells;
        COMMENT ON VIEW refgrid.{layer}_classes IS 'The weight of every class of layer {layer} in each cell and period.';

        CREATE OR REPLACE VIEW refgrid.{layer}_dominant AS
        SELECT {id} AS id, l, k, {period} AS period, {dominant}, {geom} AS geom
        FROM (
            SELECT l, k, period, class, sum_w, max_w,
                   max(sum_w) OVER cell AS most, max(max_w) OVER cell AS heaviest
            FROM refgrid.{layer}_cells WHERE period > '-infinity'{serial}
            WINDOW cell AS (PARTITION BY l, k, period)
        ) AS cells
        GROUP BY l, k, cells.period;
        COMMENT ON VIEW refgrid.{layer}_dominant IS 'The class of layer {layer} with most weight in each cell and period.';
    $template$, '{serial}', serial), layer);
    PERFORM refgrid.publish(format('refgrid.%I', layer || '_classes'));
    PERFORM refgrid.publish(format('refgrid.%I', layer || '_dominant'));
END $function$;
COMMENT ON FUNCTION refgrid.create_layer_views IS 'Internal. Makes or renews a layer''s views.';

-- A CRS with no EPSG code is a row of spatial_ref_sys, and pg_restore --jobs does not know that an
-- index needs that row. It does load the largest tables first, and builds an index after the tables
-- that it names. So the index names a tiny one, `loaded_last`, and by then the row is on its way
-- as a rule. From version 17 on, that order is not strict.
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

-- VOLATILE, so that each query sees what other connections have committed since the last.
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

-- A window in another CRS says nothing that the planner can use about l and k, so the view needs
-- an index of its own. `widest` is given for a grid that the CRS tears or does not reach
-- everywhere, and `segment` for cells so large that their sides bend.
CREATE FUNCTION refgrid.create_projected_view(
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
COMMENT ON FUNCTION refgrid.create_projected_view IS 'Internal. Makes a layer''s view in another SRID, and its index.';

CREATE FUNCTION refgrid.drop_layer_relations(layer text) RETURNS void
LANGUAGE plpgsql STRICT SET search_path FROM CURRENT AS $$
BEGIN
    -- No CASCADE: a view of the user's own that reads the layer stops the drop.
    EXECUTE coalesce((
        SELECT 'DROP VIEW ' || string_agg(format('refgrid.%I', relname), ', ')
        FROM pg_class
        WHERE relnamespace = 'refgrid'::regnamespace AND relkind = 'v'
          AND relname ~ ('^' || layer || '_(classes|(mean|dominant)(_[0-9]+)?)$')
    ), '');
    EXECUTE format('DROP TABLE IF EXISTS refgrid.%I', layer || '_cells');
END $$;
COMMENT ON FUNCTION refgrid.drop_layer_relations IS 'Internal. Drops a layer''s table and views.';

-- New layers are partitioned. Older ones keep their table until `refgrid layer rewrite`.

CREATE OR REPLACE FUNCTION refgrid.share(relation regclass) RETURNS void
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

CREATE OR REPLACE FUNCTION refgrid.partition_column(layer text) RETURNS text
LANGUAGE sql STABLE STRICT AS $$
    SELECT CASE WHEN this.period <> 'all' THEN 'period' WHEN g.lines::bigint * g.columns > 2 ^ 20 THEN 'l' END
    FROM refgrid.layer AS this JOIN refgrid.grid AS g ON g.name = this.grid
    WHERE this.name = partition_column.layer
$$;
COMMENT ON FUNCTION refgrid.partition_column IS 'Internal. The column by which a layer''s cells are best partitioned. NULL if one table will do.';

CREATE OR REPLACE FUNCTION refgrid.create_layer_table(layer text) RETURNS void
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

CREATE OR REPLACE FUNCTION refgrid.create_layer_views(layer text) RETURNS void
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

CREATE OR REPLACE FUNCTION refgrid.zone_runs(this refgrid.layer, zone geometry)
RETURNS TABLE (l integer, first_k integer, last_k integer, share double precision)
LANGUAGE plpgsql STABLE STRICT SET search_path FROM CURRENT AS $$
DECLARE
    g refgrid.grid := refgrid.named_grid(this.grid);
    shape geometry := refgrid.zone_on_grid(g, zone);
    first_l integer := 1;
    last_l integer := g.lines;
BEGIN
    IF ST_YMax(shape) - ST_YMin(shape) > 1000 THEN
        SELECT * INTO first_l, last_l FROM refgrid.lines_with_cells(this.name);
    END IF;
    RETURN QUERY SELECT * FROM refgrid.runs(g, shape, first_l, last_l);
END $$;
COMMENT ON FUNCTION refgrid.zone_runs IS 'Internal. The runs of a zone in any SRID, at least in the lines where a layer has cells.';

CREATE OR REPLACE FUNCTION refgrid.tile(
    z integer, x integer, y integer, layer text,
    since date DEFAULT NULL, until date DEFAULT NULL, exact boolean DEFAULT false
) RETURNS bytea
LANGUAGE plpgsql STABLE COST 10000 SET search_path FROM CURRENT SET jit = off SET work_mem = '16MB' AS $function$
DECLARE
    most_blocks constant integer := 4500;
    most_cells_read constant integer := 100000;
    this refgrid.layer := refgrid.named_layer(layer);
    g refgrid.grid := refgrid.named_grid(this.grid);
    cells regclass := format('refgrid.%I', layer || '_cells');
    periods text := refgrid.periods_between(this, since, until);
    -- Dates skip whole partitions. In a single table they would only slow the search for a line.
    skipping text := CASE WHEN pg_partition_root(cells) IS NULL THEN 'true' ELSE periods END;
    held record;
    envelope geometry;
    zone geometry;
    reach double precision;
    side integer;
    step integer;
    source text;
    merged text;
    result bytea;
BEGIN
    IF (z BETWEEN 0 AND 30 AND least(x, y) >= 0 AND greatest(x, y) < 2::float8 ^ least(z, 30)) IS NOT TRUE THEN
        RAISE 'there is no tile %/%/%', z, x, y USING ERRCODE = 'invalid_parameter_value',
            HINT = 'z runs from 0 to 30, and x and y from 0 to 2^z - 1.';
    END IF;
    EXECUTE format('SELECT min(l) AS first_l, max(l) AS last_l FROM %s WHERE %s', cells, skipping) INTO held;
    envelope := ST_TileEnvelope(z, x, y);
    zone := refgrid.zone_on_grid(g, envelope);
    IF zone IS NULL OR ST_Area(zone) = 0 OR held.first_l IS NULL THEN
        RETURN '';
    END IF;
    zone := refgrid.mended(ST_Simplify(zone, sqrt(ST_Area(zone)) / 8192, true));
    -- Blocks are sized as if the grid filled the tile, so that neighbouring tiles match.
    side := refgrid.block_side(ST_Area(zone) * greatest(1, ST_Area(envelope) / nullif(ST_Area(
        refgrid.transformed(refgrid.densified(refgrid.from_grid(g, zone)), 3857, envelope, 2 * pi() * 6378137)
    ), 0)), most_blocks);
    reach := ST_Area(ST_Intersection(zone, ST_MakeEnvelope(0, held.first_l - 1, g.columns, held.last_l, g.srid)));

    -- A row takes about 160 bytes of its table.
    IF exact OR side = 1 OR reach <= most_cells_read OR refgrid.cell_bytes(layer) / 160 <= most_cells_read THEN
        step := 1;
        source := 'SELECT * FROM %1$s WHERE l = lines.l AND k BETWEEN run.first_k AND run.last_k AND %2$s OFFSET 0';
    ELSE
        -- Each square of `step` cells gives up to 8 neighbours, from the first that it has in a line.
        step := least(side, refgrid.block_side(reach, most_blocks));
        source := $query$
            SELECT sample.*
            FROM generate_series(run.first_k, run.last_k, $4) AS square,
            LATERAL (
                SELECT k FROM %1$s WHERE l = lines.l AND k BETWEEN square AND square + $4 - 1 AND %2$s
                ORDER BY k LIMIT 1) AS found,
            LATERAL (
                SELECT * FROM %1$s
                WHERE l = lines.l AND k BETWEEN found.k AND least(found.k + 7, square + $4 - 1) AND %2$s
                OFFSET 0) AS sample
        $query$;
    END IF;
    merged := CASE WHEN this.categorical THEN $query$
        SELECT l, k, whole, min(class) FILTER (WHERE sum_w >= most * (1 - 1e-9)::float8) AS class,
               max(sum_w) / sum(sum_w) AS share
        FROM (
            SELECT l, k, whole, class, sum(sum_w) AS sum_w, max(sum(sum_w)) OVER (PARTITION BY l, k) AS most
            FROM (SELECT block_l AS l, block_k AS k, whole, class, sum_w FROM cells) AS cells
            GROUP BY l, k, whole, class
        ) AS classes
        GROUP BY l, k, whole
    $query$ ELSE
        'SELECT block_l AS l, block_k AS k, whole, sum(sum_vw) / sum(sum_w) AS mean FROM cells GROUP BY 1, 2, 3'
    END;

    -- $1 grid, $2 zone, $3 side, $4 step, $5 envelope, $6 the longest straight side.
    EXECUTE format($query$
        WITH RECURSIVE lines (l) AS (
            -- The first line with cells in every `step` lines. Empty lines cost nothing.
            SELECT min(l) FROM %1$s WHERE l > floor(ST_YMin($2) / $3)::bigint * $3 AND %6$s
            UNION ALL
            SELECT (SELECT min(l) FROM %1$s WHERE l > ((lines.l - 1) / $4 + 1)::bigint * $4 AND %6$s)
            FROM lines WHERE l < ceil(ST_YMax($2) / $3)::bigint * $3
        ), run AS MATERIALIZED (
            SELECT l AS block, (first_k - 1)::bigint * $3 + 1 AS first_k,
                   least(last_k::bigint * $3, ($1).columns) AS last_k, share > 1 - 1e-9::float8 AS whole
            FROM refgrid.runs($1, ST_Scale($2, 1::float8 / $3, 1::float8 / $3), 1, ($1).lines)
        ), cells AS (
            SELECT (run.block - 1) * $3 + 1 AS block_l, (cell.k - 1) / $3 * $3 + 1 AS block_k, whole, cell.*
            FROM lines JOIN run ON run.block = (lines.l - 1) / $3 + 1, LATERAL (%2$s) AS cell
        )
        SELECT ST_AsMVT(feature, %4$L) FROM (
            SELECT l, k, $3 AS side, %5$s, CASE
                -- A block that the antimeridian tears is over half the world wide.
                WHEN placed && $5 AND ST_XMax(placed) - ST_XMin(placed) < 2e7
                THEN ST_AsMVTGeom(placed, $5, clip_geom => false)
                ELSE refgrid.tile_geometry(refgrid.from_grid($1, ST_Segmentize(ST_Intersection($2, square), $6)), $5)
            END AS geom
            FROM (
                SELECT *, CASE WHEN whole THEN ST_Transform(ST_Affine(ST_Segmentize(square, $6),
                    ($1).cell_width, 0, 0, -($1).cell_height, ($1).west, ($1).north), 3857) END AS placed
                FROM (%3$s) AS blocks,
                     ST_MakeEnvelope(k - 1, l - 1, k - 1 + $3::float8, l - 1 + $3::float8, ($1).srid) AS square
                OFFSET 0
            ) AS blocks
        ) AS feature
    $query$, cells, format(source, cells, periods), merged, layer,
        CASE WHEN this.categorical THEN 'class, share' ELSE 'mean' END, skipping)
    INTO result USING g, zone, side, step, envelope, sqrt(ST_Area(zone)) / 24;
    RETURN coalesce(result, '');
END $function$;
COMMENT ON FUNCTION refgrid.tile IS 'A Mapbox vector tile of a layer, with cells merged into blocks when zoomed out. Over 100,000 cells, blocks are estimated from an even sample unless exact is true.';

CREATE SEQUENCE refgrid.partition_number;
COMMENT ON SEQUENCE refgrid.partition_number IS 'Numbers the partitions, which are named cells_<layer id>_<number>.';

CREATE UNLOGGED TABLE refgrid.tile_claim (
    layer_id  integer NOT NULL,
    period    date NOT NULL,
    tile_l    integer NOT NULL,
    tile_k    integer NOT NULL,
    PRIMARY KEY (layer_id, period, tile_l, tile_k)
);
COMMENT ON TABLE refgrid.tile_claim IS 'The tiles that folds are writing. No row is ever committed: the key makes a second fold wait.';
COMMENT ON COLUMN refgrid.tile_claim.layer_id IS 'The layer.';
COMMENT ON COLUMN refgrid.tile_claim.period IS 'The first day of the period.';
COMMENT ON COLUMN refgrid.tile_claim.tile_l IS 'As in ledger_tile.';
COMMENT ON COLUMN refgrid.tile_claim.tile_k IS 'As in ledger_tile.';

CREATE FUNCTION refgrid.partition_range(bound text) RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('[%s,%s)', nullif(ends[1], 'MINVALUE'), nullif(ends[2], 'MAXVALUE'))
    FROM regexp_match(translate(bound, '''', ''), 'FROM \((.*)\) TO \((.*)\)') AS ends
$$;
COMMENT ON FUNCTION refgrid.partition_range IS 'Internal. The text of a range, from that of a partition''s bounds.';

-- It reads only the catalog, where pg_partition_tree would lock every partition.
CREATE FUNCTION refgrid.cell_tables(layer text)
RETURNS TABLE (relation regclass, days daterange, lines int4range, columns int4range)
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp SET DateStyle = 'ISO' AS $$
DECLARE
    cells oid := to_regclass(format('refgrid.%I', layer || '_cells'));
    by_days boolean := (SELECT period <> 'all' FROM refgrid.layer AS known WHERE known.name = cell_tables.layer);
BEGIN
    RETURN QUERY
    SELECT cells::regclass, '(,)'::daterange, '(,)'::int4range, '(,)'::int4range
    FROM pg_class WHERE oid = cells AND relkind = 'r'
    UNION ALL
    SELECT coalesce(block.oid, child.oid)::regclass,
           (CASE WHEN by_days THEN outer_range ELSE '(,)' END)::daterange,
           (CASE WHEN by_days THEN '(,)' ELSE outer_range END)::int4range,
           refgrid.partition_range(pg_get_expr(block.relpartbound, 0))::int4range
    FROM pg_inherits AS link JOIN pg_class AS child ON child.oid = link.inhrelid
    CROSS JOIN refgrid.partition_range(pg_get_expr(child.relpartbound, 0)) AS outer_range
    LEFT JOIN pg_inherits AS inner_link ON inner_link.inhparent = child.oid
    LEFT JOIN pg_class AS block ON block.oid = inner_link.inhrelid
    WHERE link.inhparent = cells AND child.relispartition AND coalesce(block.relkind, child.relkind) = 'r';
END $$;
COMMENT ON FUNCTION refgrid.cell_tables IS 'The tables that hold a layer''s cells, and the periods, lines and columns of each.';

CREATE FUNCTION refgrid.cell_bytes(layer text) RETURNS bigint
LANGUAGE sql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
    SELECT coalesce(sum(CASE WHEN relispartition AND relpages > 0
        THEN relpages * current_setting('block_size')::bigint ELSE pg_relation_size(oid) END), 0)
    FROM refgrid.cell_tables(layer) JOIN pg_class ON oid = relation
$$;
COMMENT ON FUNCTION refgrid.cell_bytes IS 'Internal. About how many bytes a layer''s cells take, without their indexes.';

CREATE FUNCTION refgrid.require_cell_table(layer text, relation regclass) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM FROM refgrid.layer AS this, pg_class AS cells, pg_class AS given
    WHERE this.name = require_cell_table.layer AND given.oid = relation AND given.relkind = 'r'
      AND cells.oid = to_regclass(format('refgrid.%I', this.name || '_cells'))
      AND (cells.oid = coalesce(pg_partition_root(given.oid), given.oid)
           OR given.relnamespace = cells.relnamespace AND NOT given.relispartition
              AND given.relname ~ format('^cells_%s_[0-9]+$', this.id)
              AND pg_has_role(cells.relowner, given.relowner, 'USAGE'));
    IF NOT FOUND THEN
        RAISE '% holds no cells of layer %', relation, layer USING ERRCODE = 'undefined_table';
    END IF;
END $$;
COMMENT ON FUNCTION refgrid.require_cell_table IS 'Internal. Raises an error unless a table holds cells of the layer, or was made to.';

-- LIKE would keep a lock on the layer's table, and so stop other folds from attaching theirs.
CREATE FUNCTION refgrid.table_like_cells(layer text, clauses text) RETURNS regclass
LANGUAGE plpgsql STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    cells regclass := format('refgrid.%I', layer || '_cells');
    made text;
BEGIN
    SELECT format('refgrid.cells_%s_%s', id, nextval('refgrid.partition_number')) INTO STRICT made
    FROM refgrid.layer AS known WHERE known.name = table_like_cells.layer;
    EXECUTE format('CREATE TABLE %s (%s) %s', made, (
        SELECT string_agg(element, ', ' ORDER BY attnum) FROM (
            SELECT attnum, concat_ws(' ', quote_ident(attname), format_type(atttypid, atttypmod),
                                     CASE WHEN attnotnull THEN 'NOT NULL' END)
            FROM pg_attribute WHERE attrelid = cells AND attnum > 0 AND NOT attisdropped
            UNION ALL
            SELECT NULL, format('CONSTRAINT %I %s', conname, pg_get_constraintdef(oid))
            FROM pg_constraint WHERE conrelid = cells AND contype = 'c'
        ) AS elements (attnum, element)), clauses);
    EXECUTE format('COMMENT ON TABLE %s IS %L', made, 'Part of a layer''s cells. Read them through the layer''s own table.');
    PERFORM refgrid.publish(made);
    RETURN made;
END $$;
COMMENT ON FUNCTION refgrid.table_like_cells IS 'Internal. Makes a table with the columns of a layer''s cells, and no index.';

CREATE FUNCTION refgrid.new_partition(layer text, packed boolean) RETURNS regclass
LANGUAGE sql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT refgrid.table_like_cells(layer,
        format('WITH (fillfactor = %s, parallel_workers = 0)', CASE WHEN packed THEN 100 ELSE 48 END))
$$;
COMMENT ON FUNCTION refgrid.new_partition IS 'Internal. Makes a bare table to load cells into. Unless packed, its pages keep room for updates.';

-- The key of 4 million rows sorts in memory. A small sample makes ANALYZE cheap enough to follow.
CREATE FUNCTION refgrid.index_partition(layer text, part regclass) RETURNS void
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp
SET extra_float_digits = 1 SET default_statistics_target = 10 SET maintenance_work_mem = '256MB' AS $$
DECLARE
    model record;
BEGIN
    PERFORM refgrid.require_cell_table(layer, part);
    IF EXISTS (SELECT FROM pg_index WHERE indrelid = part) THEN
        RETURN;
    END IF;
    FOR model IN
        SELECT indisunique, pg_get_indexdef(indexrelid) AS as_index, pg_get_constraintdef(rule.oid) AS as_rule
        FROM pg_index LEFT JOIN pg_constraint AS rule ON (conindid, conrelid) = (indexrelid, indrelid)
        WHERE indrelid = format('refgrid.%I', layer || '_cells')::regclass ORDER BY indexrelid
    LOOP
        EXECUTE CASE WHEN model.as_rule IS NOT NULL THEN format('ALTER TABLE %s ADD %s', part, model.as_rule)
            ELSE format('CREATE %s INDEX ON %s %s', CASE WHEN model.indisunique THEN 'UNIQUE' END, part,
                        substring(model.as_index FROM ' ON (?:ONLY )?refgrid\.\w+ (USING .*)')) END;
    END LOOP;
    EXECUTE format('ANALYZE %s', part);
END $$;
COMMENT ON FUNCTION refgrid.index_partition IS 'Internal. Gives a bare table the key and the indexes of the layer''s table, and statistics.';

-- With this constraint in place, attaching a partition does not read it.
CREATE FUNCTION refgrid.bound_partition(
    layer text, part regclass, days daterange, lines int4range, columns int4range
) RETURNS void
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET DateStyle = 'ISO' AS $$
BEGIN
    PERFORM refgrid.require_cell_table(layer, part);
    IF (SELECT relispartition OR relname = layer || '_cells' FROM pg_class WHERE oid = part) THEN
        RAISE '% is in use', part USING ERRCODE = 'wrong_object_type';
    END IF;
    EXECUTE format('ALTER TABLE %s ADD CONSTRAINT bounds CHECK (%s)', part, CASE WHEN lower_inf(days)
        THEN format('l >= %L AND l < %L AND k >= %L AND k < %L', lower(lines), upper(lines), lower(columns), upper(columns))
        ELSE format('period >= %L AND period < %L', lower(days), upper(days)) END);
END $$;
COMMENT ON FUNCTION refgrid.bound_partition IS 'Internal. Proves that a table''s rows lie within the bounds that it is to be attached with.';

CREATE FUNCTION refgrid.attach_partition(
    layer text, part regclass, days daterange, lines int4range, columns int4range
) RETURNS void
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET DateStyle = 'ISO' AS $$
DECLARE
    attach constant text := 'ALTER TABLE %s ATTACH PARTITION %s FOR VALUES FROM (%L) TO (%L)';
    cells regclass := format('refgrid.%I', layer || '_cells');
    band regclass;
BEGIN
    PERFORM refgrid.require_cell_table(layer, part);
    EXECUTE format('LOCK ONLY %s IN SHARE UPDATE EXCLUSIVE MODE', cells);
    IF NOT lower_inf(days) THEN
        EXECUTE format(attach, cells, part, lower(days), upper(days));
    ELSE
        SELECT oid INTO band FROM pg_inherits JOIN pg_class ON oid = inhrelid
        WHERE inhparent = cells AND refgrid.partition_range(pg_get_expr(relpartbound, 0)) = lines::text;
        IF NOT FOUND THEN
            band := refgrid.table_like_cells(layer, 'PARTITION BY RANGE (k)');
            EXECUTE format(attach, cells, band, lower(lines), upper(lines));
        END IF;
        EXECUTE format(attach, band, part, lower(columns), upper(columns));
    END IF;
    IF EXISTS (SELECT FROM pg_constraint WHERE (conrelid, conname) = (part, 'bounds')) THEN
        EXECUTE format('ALTER TABLE %s DROP CONSTRAINT bounds', part);
    END IF;
END $$;
COMMENT ON FUNCTION refgrid.attach_partition IS 'Internal. Makes a table the layer''s partition for a span of days, or else for a block of ground.';

CREATE FUNCTION refgrid.drop_partition(layer text, part regclass) RETURNS void
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET lock_timeout = '100ms' AS $$
BEGIN
    PERFORM refgrid.require_cell_table(layer, part);
    IF (SELECT relname = layer || '_cells' FROM pg_class WHERE oid = part) THEN
        RAISE '% is no partition', part USING ERRCODE = 'wrong_object_type';
    END IF;
    EXECUTE format('DROP TABLE %s', part);
END $$;
COMMENT ON FUNCTION refgrid.drop_partition IS 'Internal. Drops a partition with its cells.';

CREATE FUNCTION refgrid.loosen_partition(layer text, part regclass) RETURNS void
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET lock_timeout = '100ms' AS $$
BEGIN
    PERFORM refgrid.require_cell_table(layer, part);
    EXECUTE format('ALTER TABLE %s SET (fillfactor = 48)', part);
EXCEPTION WHEN lock_not_available THEN
    NULL;  -- The next fold tries again.
END $$;
COMMENT ON FUNCTION refgrid.loosen_partition IS 'Internal. Lets the rows of a packed partition move to pages with room for further updates.';

-- Waiting for the lock would make readers queue behind it.
CREATE FUNCTION refgrid.lock_between_readers(layers text[]) RETURNS void
LANGUAGE plpgsql STRICT SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    FOR attempt IN REVERSE 100..0 LOOP
        BEGIN
            EXECUTE format('LOCK %s IN ACCESS EXCLUSIVE MODE NOWAIT', (
                SELECT string_agg(format('ONLY refgrid.%I', layer || '_cells'), ', ') FROM unnest(layers) AS layer));
            RETURN;
        EXCEPTION WHEN lock_not_available THEN
            IF attempt = 0 THEN RAISE; END IF;
        END;
        PERFORM pg_sleep(0.002);
    END LOOP;
END $$;
COMMENT ON FUNCTION refgrid.lock_between_readers IS 'Internal. Locks the layers'' tables at a moment when nobody uses them, or raises an error if none comes soon.';

CREATE FUNCTION refgrid.require_no_snapshot() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM pg_stat_clear_snapshot();
    -- A standby's queries show in a process with no database, and a vacuum has no user.
    PERFORM FROM pg_stat_activity
    WHERE backend_xmin IS NOT NULL AND pid <> pg_backend_pid() AND usesysid IS NOT NULL
      AND coalesce(datname = current_database(), true);
    IF FOUND THEN
        RAISE 'another transaction may still read these cells' USING ERRCODE = 'lock_not_available';
    END IF;
END $$;
COMMENT ON FUNCTION refgrid.require_no_snapshot IS 'Internal. Raises an error if another transaction holds a snapshot of the database.';

-- Only a table's owner may summarise or analyse it, and any role that ingests has to.
CREATE FUNCTION refgrid.refresh_partition(layer text, part regclass, with_statistics boolean) RETURNS void
LANGUAGE plpgsql STRICT SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET lock_timeout = '100ms' SET default_statistics_target = 10 AS $$
DECLARE
    part_name constant text := part;  -- once the table is dropped, part prints as a number
    idle boolean := true;
    brin regclass;
    page bigint;
BEGIN
    PERFORM refgrid.require_cell_table(layer, part);
    -- First the lock that summaries take: two that held SHARE and then asked for it would deadlock.
    EXECUTE format('LOCK %s IN SHARE UPDATE EXCLUSIVE MODE', part_name);
    -- Before 2025, PostGIS could not summarise pages while rows went into them: the server raised
    -- an error or crashed. So the last pages wait until no fold is writing.
    BEGIN
        EXECUTE format('LOCK %s IN SHARE MODE NOWAIT', part_name);
    EXCEPTION WHEN lock_not_available THEN
        idle := false;
    END;
    FOR brin IN
        SELECT indexrelid FROM pg_index JOIN pg_class ON oid = indexrelid
        WHERE indrelid = part AND relam = (SELECT oid FROM pg_am WHERE amname = 'brin')
    LOOP
        IF idle THEN
            PERFORM brin_summarize_new_values(brin);
        ELSE
            page := pg_relation_size(part) / current_setting('block_size')::integer - 256;
            WHILE page >= 0 AND brin_summarize_range(brin, page) > 0 LOOP
                page := page - 4;
            END LOOP;
        END IF;
    END LOOP;
    IF with_statistics AND pg_relation_size(part) / current_setting('block_size')::integer
            > 1.1 * (SELECT relpages FROM pg_class WHERE oid = part) THEN
        EXECUTE format('ANALYZE %s', part_name);
    END IF;
EXCEPTION WHEN lock_not_available OR undefined_table OR invalid_object_definition THEN
    NULL;  -- Another process is doing the same, the table is gone, or rows did reach a page.
END $$;
COMMENT ON FUNCTION refgrid.refresh_partition IS 'Internal. Brings the spatial indexes of one table of cells, and its statistics if asked, up to date.';

CREATE OR REPLACE FUNCTION refgrid.refresh_index(layer text, with_statistics boolean) RETURNS void
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM refgrid.refresh_partition(layer, relation, with_statistics) FROM refgrid.cell_tables(layer);
END $$;
COMMENT ON FUNCTION refgrid.refresh_index IS 'Internal. Brings a layer''s spatial indexes, and its statistics if asked, up to date with new cells.';

REVOKE EXECUTE ON FUNCTION
    refgrid.new_partition, refgrid.index_partition, refgrid.bound_partition, refgrid.attach_partition,
    refgrid.drop_partition, refgrid.loosen_partition, refgrid.refresh_partition, refgrid.refresh_index
FROM PUBLIC;

-- Whoever could ingest before still can, whichever role runs the upgrade.
SELECT refgrid.share('refgrid.tile_claim');
DO $$
DECLARE
    model pg_proc;
    made regprocedure;
    writer regrole;
BEGIN
    SELECT * INTO model FROM pg_proc WHERE oid = 'refgrid.refresh_index'::regproc;
    EXECUTE format('ALTER SEQUENCE refgrid.partition_number OWNER TO %s', model.proowner::regrole);
    FOR made IN
        SELECT oid FROM pg_proc
        WHERE pronamespace = model.pronamespace AND prosecdef AND proname ~ '_partition$'
    LOOP
        EXECUTE format('ALTER FUNCTION %s OWNER TO %s', made, model.proowner::regrole);
        FOR writer IN SELECT grantee FROM aclexplode(model.proacl) WHERE grantee NOT IN (0, model.proowner) LOOP
            EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s', made, writer);
            EXECUTE format('GRANT USAGE ON refgrid.partition_number TO %s', writer);
        END LOOP;
    END LOOP;
END $$;

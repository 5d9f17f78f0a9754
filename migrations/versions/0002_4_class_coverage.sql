-- Classes keep the share of each cell in which they were seen.

CREATE OR REPLACE FUNCTION refgrid.comment_columns(relation regclass) RETURNS void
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

CREATE OR REPLACE FUNCTION refgrid.create_layer_table(layer text) RETURNS void
LANGUAGE plpgsql STRICT SET search_path FROM CURRENT AS $function$
DECLARE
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
        $template$, layer);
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
        $template$, layer);
    END IF;

    EXECUTE refgrid.render($template$
        -- Half-empty pages let every row be updated in place, so the table and its key stop growing.
        -- Parallel workers take longer to load PostGIS than a map window takes to read.
        ALTER TABLE refgrid.{layer}_cells SET (fillfactor = 48, parallel_workers = 0);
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

CREATE OR REPLACE FUNCTION refgrid.create_layer_views(layer text) RETURNS void
LANGUAGE plpgsql STRICT SET search_path FROM CURRENT AS $function$
BEGIN
    IF NOT (SELECT categorical FROM refgrid.layer WHERE name = create_layer_views.layer) THEN
        EXECUTE refgrid.render($template$
            CREATE OR REPLACE VIEW refgrid.{layer}_mean AS
            SELECT {id} AS id, l, k, {period} AS period,
                   sum_vw / sum_w AS mean,
                   CASE WHEN min = max THEN 0 ELSE sqrt(m2 / sum_w) END AS stddev,
                   min, max, sum_w AS weight, coverage, scenes, {geom} AS geom
            FROM refgrid.{layer}_cells AS cells WHERE cells.period > '-infinity';
            COMMENT ON VIEW refgrid.{layer}_mean IS 'The mean of layer {layer} in each cell and period.';
        $template$, layer);
        PERFORM refgrid.publish(format('refgrid.%I', layer || '_mean'));
        RETURN;
    END IF;

    EXECUTE refgrid.render($template$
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
            FROM refgrid.{layer}_cells WHERE period > '-infinity'
            WINDOW cell AS (PARTITION BY l, k, period)
        ) AS cells
        GROUP BY l, k, cells.period;
        COMMENT ON VIEW refgrid.{layer}_dominant IS 'The class of layer {layer} with most weight in each cell and period.';
    $template$, layer);
    PERFORM refgrid.publish(format('refgrid.%I', layer || '_classes'));
    PERFORM refgrid.publish(format('refgrid.%I', layer || '_dominant'));
END $function$;

DO $$
DECLARE
    this refgrid.layer;
BEGIN
    FOR this IN SELECT * FROM refgrid.layer WHERE categorical LOOP
        EXECUTE refgrid.render($template$
            ALTER TABLE refgrid.{layer}_cells ADD coverage double precision NOT NULL DEFAULT 'NaN',
                ALTER coverage SET STATISTICS 10
        $template$, this.name);
    END LOOP;
    PERFORM refgrid.comment_columns(pg_class.oid)
    FROM pg_class JOIN refgrid.layer ON relname ~ ('^' || name || '_(cells|mean(_[0-9]+)?)$')
    WHERE relnamespace = 'refgrid'::regnamespace AND relkind IN ('r', 'v');
END $$;

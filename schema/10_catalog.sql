-- The catalog: grids, layers and the scenes counted in them.
-- The files of this folder run in name order, with PostGIS on the search path.

COMMENT ON SCHEMA refgrid IS 'Imagery in reference grids: the catalog, and each layer''s cells and views.';

CREATE TABLE refgrid.grid (
    name            text PRIMARY KEY CHECK (name ~ '^[a-z_][a-z0-9_]{0,45}$'),
    srid            integer NOT NULL,
    crs             text NOT NULL,
    west            double precision NOT NULL,
    north           double precision NOT NULL,
    cell_width      double precision NOT NULL CHECK (cell_width > 0),
    cell_height     double precision NOT NULL CHECK (cell_height > 0),
    columns         integer NOT NULL CHECK (columns > 0),
    lines           integer NOT NULL CHECK (lines > 0),
    east            double precision GENERATED ALWAYS AS (west + columns * cell_width) STORED,
    south           double precision GENERATED ALWAYS AS (north - lines * cell_height) STORED,
    geographic      boolean NOT NULL,
    turn            double precision,
    edge_tolerance  double precision NOT NULL,
    semi_major      double precision NOT NULL,
    eccentricity2   double precision NOT NULL
);
COMMENT ON TABLE refgrid.grid IS 'Reference grids. Line l runs southward and column k eastward, from 1 at the north-west corner.';
COMMENT ON COLUMN refgrid.grid.name IS 'The grid''s name.';
COMMENT ON COLUMN refgrid.grid.srid IS 'The CRS in spatial_ref_sys. From 900000 up for a CRS with no EPSG code.';
COMMENT ON COLUMN refgrid.grid.crs IS 'The CRS as an EPSG code, or as WKT where it has none.';
COMMENT ON COLUMN refgrid.grid.west IS 'x of the north-west corner, in CRS units.';
COMMENT ON COLUMN refgrid.grid.north IS 'y of the north-west corner, in CRS units.';
COMMENT ON COLUMN refgrid.grid.cell_width IS 'A cell''s width, in CRS units.';
COMMENT ON COLUMN refgrid.grid.cell_height IS 'A cell''s height, in CRS units.';
COMMENT ON COLUMN refgrid.grid.columns IS 'The greatest k.';
COMMENT ON COLUMN refgrid.grid.lines IS 'The greatest l.';
COMMENT ON COLUMN refgrid.grid.east IS 'x of the east edge. Over 180 where the grid crosses the antimeridian.';
COMMENT ON COLUMN refgrid.grid.south IS 'y of the south edge.';
COMMENT ON COLUMN refgrid.grid.geographic IS 'Whether x and y are longitude and latitude.';
COMMENT ON COLUMN refgrid.grid.turn IS 'The length of 360 degrees along x, on a geographic or cylindrical grid. Else NULL.';
COMMENT ON COLUMN refgrid.grid.edge_tolerance IS 'How near an edge, in cells, a position counts as on it.';
COMMENT ON COLUMN refgrid.grid.semi_major IS 'The ellipsoid''s semi-major axis, in metres.';
COMMENT ON COLUMN refgrid.grid.eccentricity2 IS 'The ellipsoid''s squared eccentricity.';

CREATE TABLE refgrid.layer (
    id           integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name         text NOT NULL UNIQUE CHECK (name ~ '^[a-z_][a-z0-9_]{0,45}$'),
    grid         text NOT NULL REFERENCES refgrid.grid,
    categorical  boolean NOT NULL,
    period       text NOT NULL CHECK (period IN (
        'all', 'year', 'season', 'quarter', 'month', '16day', 'dekad', '8day', 'week', 'day')),
    weight       text NOT NULL CHECK (weight IN ('pixel', 'area')),
    units        text,
    solar_day      boolean NOT NULL DEFAULT false,
    once_per_pass  boolean NOT NULL DEFAULT false
);
COMMENT ON TABLE refgrid.layer IS 'Layers. Each has a table <name>_cells, and views <name>_mean, or <name>_dominant and <name>_classes.';
COMMENT ON COLUMN refgrid.layer.id IS 'The layer''s number in the ledger.';
COMMENT ON COLUMN refgrid.layer.name IS 'The layer''s name.';
COMMENT ON COLUMN refgrid.layer.grid IS 'The grid that it lies on.';
COMMENT ON COLUMN refgrid.layer.categorical IS 'Whether it holds classes, which are never averaged.';
COMMENT ON COLUMN refgrid.layer.period IS 'The span over which scenes are summed: all, year, season, quarter, month, 16day, dekad, 8day, week or day.';
COMMENT ON COLUMN refgrid.layer.weight IS 'pixel: the share of a pixel in a cell. area: the square metres of that part.';
COMMENT ON COLUMN refgrid.layer.units IS 'The units of its values, from the first scene that names any.';
COMMENT ON COLUMN refgrid.layer.solar_day IS 'Whether scenes fall into periods by local solar time, not by UTC.';
COMMENT ON COLUMN refgrid.layer.once_per_pass IS 'Whether ground that several scenes of one pass cover counts once.';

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

CREATE TABLE refgrid.legend (
    layer   text NOT NULL REFERENCES refgrid.layer (name) ON DELETE CASCADE ON UPDATE CASCADE,
    class   bigint NOT NULL,
    name    text,
    colour  text CHECK (colour ~ '^#[0-9a-f]{8}$'),
    PRIMARY KEY (layer, class)
);
COMMENT ON TABLE refgrid.legend IS 'Names and colours of classes, from the first scene that gives them. You may edit them.';
COMMENT ON COLUMN refgrid.legend.layer IS 'A categorical layer.';
COMMENT ON COLUMN refgrid.legend.class IS 'The class''s number.';
COMMENT ON COLUMN refgrid.legend.name IS 'The class''s name.';
COMMENT ON COLUMN refgrid.legend.colour IS 'The class''s colour, as #rrggbbaa.';

CREATE TABLE refgrid.ledger_entry (
    id        bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    layer_id  integer NOT NULL REFERENCES refgrid.layer ON DELETE CASCADE,
    run       integer,
    pass      text
);
CREATE INDEX ledger_entry_staged ON refgrid.ledger_entry (run) WHERE run IS NOT NULL;
CREATE INDEX ledger_entry_pass ON refgrid.ledger_entry (layer_id, pass) WHERE pass IS NOT NULL;
COMMENT ON TABLE refgrid.ledger_entry IS 'The sums of one scene, or of several once compacted. The cells are the total of the counted entries.';
COMMENT ON COLUMN refgrid.ledger_entry.id IS 'The entry''s number.';
COMMENT ON COLUMN refgrid.ledger_entry.layer_id IS 'The layer that it belongs to.';
COMMENT ON COLUMN refgrid.ledger_entry.run IS 'While the entry is staged, the advisory lock that its ingest holds. NULL once it is counted.';
COMMENT ON COLUMN refgrid.ledger_entry.pass IS 'In a layer that counts once per pass, what the entries of one pass share. NULL if it stands alone.';

CREATE TABLE refgrid.ledger_tile (
    entry_id  bigint NOT NULL REFERENCES refgrid.ledger_entry ON DELETE CASCADE,
    part      bigint NOT NULL,
    layer_id  integer NOT NULL,
    period    date NOT NULL,
    tile_l    integer NOT NULL,
    tile_k    integer NOT NULL,
    sums      bytea NOT NULL,
    -- A task that runs twice cannot add its tiles twice.
    PRIMARY KEY (entry_id, period, tile_l, tile_k, part)
);
-- Sums of measurements barely compress, and trying costs more than the rest of the write.
ALTER TABLE refgrid.ledger_tile ALTER sums SET STORAGE EXTERNAL;
CREATE INDEX ledger_tile_place ON refgrid.ledger_tile (layer_id, period, tile_l, tile_k);
COMMENT ON TABLE refgrid.ledger_tile IS 'An entry''s sums in one tile of 64 by 64 cells.';
COMMENT ON COLUMN refgrid.ledger_tile.entry_id IS 'The entry.';
COMMENT ON COLUMN refgrid.ledger_tile.part IS 'Tells rows apart where an entry reaches a tile more than once.';
COMMENT ON COLUMN refgrid.ledger_tile.layer_id IS 'The entry''s layer.';
COMMENT ON COLUMN refgrid.ledger_tile.period IS 'The first day of the period.';
COMMENT ON COLUMN refgrid.ledger_tile.tile_l IS '(l - 1) / 64 of the tile''s cells.';
COMMENT ON COLUMN refgrid.ledger_tile.tile_k IS '(k - 1) / 64 of the tile''s cells.';
COMMENT ON COLUMN refgrid.ledger_tile.sums IS 'The cells'' sums as packed arrays.';

CREATE TABLE refgrid.scene (
    id         bigint PRIMARY KEY,
    layer      text NOT NULL REFERENCES refgrid.layer (name) ON DELETE CASCADE ON UPDATE CASCADE,
    name       text NOT NULL,
    time       timestamptz,
    footprint  geometry(MultiPolygon, 4326),
    location   text NOT NULL,
    digest     text NOT NULL,
    band       text NOT NULL,
    step       text NOT NULL,
    options    jsonb NOT NULL,
    reading    jsonb NOT NULL,
    placement  jsonb NOT NULL,
    pixels     double precision NOT NULL,
    left_out   double precision NOT NULL,
    entry_id   bigint NOT NULL REFERENCES refgrid.ledger_entry ON DELETE CASCADE,
    ingested   timestamptz NOT NULL DEFAULT now(),
    dated_by   text CHECK (dated_by IN ('option', 'metadata', 'name', 'folder', 'file', 'none')),
    product    text,
    version    text,
    overpass   text,
    solar_day  date,
    -- A scene counts once, whatever its file is called. Two dry days have equal bytes.
    CONSTRAINT scene_identity UNIQUE NULLS NOT DISTINCT (layer, digest, band, step, time)
);
CREATE INDEX scene_name ON refgrid.scene (layer, name);
CREATE INDEX scene_time ON refgrid.scene (layer, time);
CREATE INDEX scene_product ON refgrid.scene (layer, product) WHERE product IS NOT NULL;
CREATE INDEX scene_entry ON refgrid.scene (entry_id);
CREATE INDEX scene_footprint ON refgrid.scene USING gist (footprint);
COMMENT ON TABLE refgrid.scene IS 'The scenes that are counted in the cells: one row for each file, band, time step and layer.';
COMMENT ON COLUMN refgrid.scene.id IS 'The scene''s number.';
COMMENT ON COLUMN refgrid.scene.layer IS 'The layer that it is counted in.';
COMMENT ON COLUMN refgrid.scene.name IS 'The file''s name.';
COMMENT ON COLUMN refgrid.scene.time IS 'When it was taken, if that is known.';
COMMENT ON COLUMN refgrid.scene.footprint IS 'The ground that the image spans, split at the antimeridian.';
COMMENT ON COLUMN refgrid.scene.location IS 'The path or URL that it was read from, without any password or signature.';
COMMENT ON COLUMN refgrid.scene.digest IS 'SHA-256 of the content.';
COMMENT ON COLUMN refgrid.scene.band IS 'The band, variable or expression.';
COMMENT ON COLUMN refgrid.scene.step IS 'The step of the file''s time axis; empty for a file with one image.';
COMMENT ON COLUMN refgrid.scene.options IS 'The options of the call that differed from the defaults.';
COMMENT ON COLUMN refgrid.scene.reading IS 'How it was read: nodata, scale and offset.';
COMMENT ON COLUMN refgrid.scene.placement IS 'How it was placed: the CRS, the model and any control points with their errors.';
COMMENT ON COLUMN refgrid.scene.pixels IS 'Valid pixels inside the grid, parts included.';
COMMENT ON COLUMN refgrid.scene.left_out IS 'Valid pixels off the grid, or with no place on the ground.';
COMMENT ON COLUMN refgrid.scene.entry_id IS 'The ledger entry that holds its sums. It differs from id once the scene is compacted.';
COMMENT ON COLUMN refgrid.scene.ingested IS 'When it was counted.';
COMMENT ON COLUMN refgrid.scene.dated_by IS 'What gave its time: option, metadata, name, folder, file (when it was written) or none. NULL if it was counted under schema 0001.';
COMMENT ON COLUMN refgrid.scene.product IS 'What all versions and copies of its product share; NULL for a loose file.';
COMMENT ON COLUMN refgrid.scene.version IS 'Its product''s version. A later one takes its place.';
COMMENT ON COLUMN refgrid.scene.overpass IS 'The pass that its product names.';
COMMENT ON COLUMN refgrid.scene.solar_day IS 'Its date by local solar time at its centre, in a layer that is kept by that. Else NULL.';

ALTER TABLE refgrid.scene
    ADD dated_by text CHECK (dated_by IN ('option', 'metadata', 'name', 'folder', 'file', 'none')),
    ADD product text,
    ADD version text,
    ADD overpass text,
    DROP CONSTRAINT scene_layer_digest_band_step_key,
    ADD CONSTRAINT scene_identity UNIQUE NULLS NOT DISTINCT (layer, digest, band, step, time);
CREATE INDEX scene_time ON refgrid.scene (layer, time);
CREATE INDEX scene_product ON refgrid.scene (layer, product) WHERE product IS NOT NULL;
COMMENT ON COLUMN refgrid.scene.dated_by IS 'What gave its time: option, metadata, name, folder, file (when it was written) or none. NULL if it was counted under schema 0001.';
COMMENT ON COLUMN refgrid.scene.product IS 'What all versions and copies of its product share; NULL for a loose file.';
COMMENT ON COLUMN refgrid.scene.version IS 'Its product''s version. A later one takes its place.';
COMMENT ON COLUMN refgrid.scene.overpass IS 'The pass that its product names.';
COMMENT ON COLUMN refgrid.scene.location IS 'The path or URL that it was read from, without any password or signature.';

-- A layer may be renamed.

ALTER TABLE refgrid.legend
    DROP CONSTRAINT legend_layer_fkey,
    ADD FOREIGN KEY (layer) REFERENCES refgrid.layer (name) ON DELETE CASCADE ON UPDATE CASCADE;

ALTER TABLE refgrid.scene
    DROP CONSTRAINT scene_layer_fkey,
    ADD FOREIGN KEY (layer) REFERENCES refgrid.layer (name) ON DELETE CASCADE ON UPDATE CASCADE;

"""Between a placement's CRS and a grid or map: footprints, seams and the limb."""

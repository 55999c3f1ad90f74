"""sinocal's own tables and results: angles, centres, rigs, phantoms, calibrations and exports."""

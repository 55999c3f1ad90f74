"""Files to attenuation, a view at a time; tables; results."""

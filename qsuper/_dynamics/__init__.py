"""All that concerns time: propagators, the models of series and scans, their starts, and named terms."""

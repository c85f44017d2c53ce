"""Private: fitting, predicting and saving, where GIS meets statistics."""

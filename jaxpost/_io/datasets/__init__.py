"""Open one NetCDF, Zarr or GRIB file as an xarray Dataset."""

"""Which format the name of an output promises."""

from pathlib import Path

_WRITTEN = {
    "text": "csv tsv gz",
    "parquet": "parquet pq",
    "netcdf": "nc nc4",
    "zarr": "zarr",
    "html": "html htm",
    "model": "jaxpost safetensors",
}
_NOT_WRITTEN = {
    "compressed": "7z br bz bz2 bzip2 gzip lz lz4 lzma lzo rar snappy sz tar tbz tbz2 tgz txz xz z zip "
    "zst zstd",
    "spreadsheet": "fods gnumeric numbers ods xls xlsb xlsm xlsx xlt xltm xltx",
    "table": "arrow arrows avro dbf delta feather ipc lance orc parq psv tab",
    "database": "accdb db db3 duckdb gpkg mdb sql sqlite sqlite3",
    "weather": "bufr cdf cdl gb gb2 grb grb1 grb2 grib grib1 grib2 nc3 ncdf ncml netcdf netcdf4 odb pp",
    "array": "fits h4 h5 hdf hdf4 hdf5 he5 jld jld2 mat npy npz",
    "statistics": "dta fst qs rda rdata rds sas7bdat sav xpt",
    "object": "bson cbor dill joblib keras msgpack onnx pb pickle pkl pt pth",
    "markup": "geojson ipynb json json5 jsonl kml kmz ndjson toml xml yaml yml",
    "document": "doc docx epub md odp odt ppt pptx ps pdf rst rtf tex",
    "picture": "bmp eps geotiff gif jpeg jpg png shp svg tif tiff webp",
}
_FORMATS = {
    f".{suffix}": kind for kind, suffixes in (_WRITTEN | _NOT_WRITTEN).items() for suffix in suffixes.split()
}


def named_format(path: Path) -> str | None:
    """None if the suffix names no format, as with `.out`, `.txt` or a date."""
    suffix = path.suffix.lower()
    if suffix == ".gz" and named_format(path.with_suffix("")) not in (None, "text"):
        return "compressed"
    return _FORMATS.get(suffix)


def format_to_write(path: Path) -> str:
    return named_format(path) or "text"

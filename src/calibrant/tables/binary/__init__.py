"""Binary files, of which only the slice that is asked for is read.

`detection` knows a file by its first bytes. Arrays (`netcdf`, `hdf5`, `numpy_files`, `modflow`)
become `FileVariable`s, from which `slicing` cuts a series. Tables (`parquet`, `sqlite`) are a
`ColumnSource`, from which `columnar` takes the text of a `Table`, to be parsed as any other.
`large_gzip` reads text that way too.
"""

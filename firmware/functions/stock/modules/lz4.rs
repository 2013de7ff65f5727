//! The `lz4` module.

#![no_std]

osd_function::export_codec!(osd_stock_functions::Lz4);

//! The program as a user runs it, on image files.

mod attributes;
mod device;
mod files;
mod gather;
mod input;
mod limits;
mod local_functions;
mod objects;
mod records;
mod security;
mod shell;

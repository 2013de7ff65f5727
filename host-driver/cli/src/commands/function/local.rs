//! `fn keygen`, `sign`, `show` and `try`, which need no device.

use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use osd_program::{is_standard, is_standard_output, printable};
use osd_runtime::{
    Codecs, Engine, Filters, Interpreter, Kind, Limits, MAX_SLICE, Manifest, Module, Package,
};
use serde_json::json;
use zeroize::Zeroizing;

use crate::output::{self, Report, aligned, put_text, size};
use crate::secrets::{self, Readers};
use crate::{files, usage};

/// A function's parameters, from either option.
#[derive(Args)]
pub struct Parameters {
    /// The function's parameters, such as "field=3 min=10"
    #[arg(long, value_name = "TEXT")]
    parameters: Option<String>,
    /// Read them from a file, which keeps a key out of the process list and the shell's history
    #[arg(long, value_name = "FILE", conflicts_with = "parameters")]
    parameters_file: Option<PathBuf>,
}

impl Parameters {
    pub fn read(&self) -> Result<Zeroizing<String>> {
        match &self.parameters_file {
            Some(path) => secrets::read_text(path),
            None => Ok(self.parameters.clone().unwrap_or_default().into()),
        }
    }
}

/// A module or a signed function, as bytes.
pub fn read_function(path: &Path) -> Result<Vec<u8>> {
    Ok(secrets::read(path, Limits::DEFAULT.module + Package::MAX_OVERHEAD)?.to_vec())
}

/// The package in `file`, if its signature matches.
pub fn verified<'a>(file: &'a [u8], path: &Path) -> Result<Package<'a>> {
    let package = Package::parse(file).and_then(|package| package.verify().map(|()| package));
    package.with_context(|| path.display().to_string())
}

/// Unless the kind is known, the module's exports tell it.
fn compile(module: &[u8], kind: Option<Kind>, path: &Path) -> Result<Module> {
    let compile = |kind| Interpreter::default().compile(module, kind);
    let compiled = match kind {
        Some(kind) => compile(kind).map_err(Into::into),
        None => match (compile(Kind::Filter), compile(Kind::Codec)) {
            (Ok(_), Ok(_)) => Err(anyhow!("it is a filter and a codec; choose with --kind")),
            (Ok(module), _) | (_, Ok(module)) => Ok(module),
            (Err(filter), Err(codec)) if filter == codec => Err(filter.into()),
            (Err(filter), Err(codec)) => Err(anyhow!("as a filter, {filter}; as a codec, {codec}")),
        },
    };
    compiled.with_context(|| path.display().to_string())
}

fn kinds() -> impl TypedValueParser<Value = Kind> {
    PossibleValuesParser::new(["filter", "codec"])
        .map(|kind| if kind == "filter" { Kind::Filter } else { Kind::Codec })
}

fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| anyhow!("there is no randomness: {error}"))?;
    Ok(bytes)
}

fn describe(package: &Package, path: &Path) -> Report {
    let Manifest { name, version, kind, description, .. } = package.manifest();
    let (signer, bytes) = (hex::encode(package.signer()), package.module().len() as u64);
    let file = path.as_os_str().as_bytes();
    let mut fields = json!({
        "name": name, "version": version, "kind": kind.to_string(),
        "description": description, "module_bytes": bytes, "signer": signer,
    });
    put_text(&mut fields, "file", file);
    Report::new(
        fields,
        aligned([
            ("file", printable(file)),
            ("name", name.into()),
            ("version", version.into()),
            ("kind", kind.to_string()),
            ("description", printable(description.as_bytes())),
            ("module bytes", size(bytes)),
            ("signer", signer),
        ]),
    )
}

/// Make a vendor's signing key, and print its public key
#[derive(Args)]
pub struct Keygen {
    /// The file for the secret key; the public key goes to KEY.pub. Neither is overwritten
    key: PathBuf,
}

impl Keygen {
    pub fn run(self) -> Result<Report> {
        if is_standard(&self.key) {
            return Err(usage("a secret key goes to a file, not to standard output"));
        }
        let (secret, public_path) =
            (Zeroizing::new(random()?), self.key.with_added_extension("pub"));
        secrets::create_key_pair(&self.key, &public_path, &secret)?;
        let public = hex::encode(osd_runtime::public_key(&secret));
        let mut fields = json!({ "public_key": public });
        put_text(&mut fields, "public_key_file", public_path.as_os_str().as_bytes());
        Ok(Report::new(fields, public))
    }
}

/// Check a WebAssembly module, and sign it as a function
#[derive(Args)]
pub struct Sign {
    /// The module
    module: PathBuf,
    /// The secret key's file
    #[arg(short, long)]
    key: PathBuf,
    /// The function's name [default: the module's file name, without .wasm]
    #[arg(long)]
    name: Option<String>,
    /// The function's version
    #[arg(long, default_value = "1")]
    version: String,
    /// One line about the function
    #[arg(long, default_value = "", hide_default_value = true)]
    description: String,
    /// [default: as the module's exports show]
    #[arg(long, value_parser = kinds())]
    kind: Option<Kind>,
    /// Where it goes, or - for standard output; it replaces only another signed function or an
    /// empty file [default: NAME.osdfn]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

impl Sign {
    pub fn run(self) -> Result<Report> {
        if self.name.is_none() && (is_standard(&self.module) || files::is_descriptor(&self.module))
        {
            return Err(usage("a module that has no file name needs --name"));
        }
        let module = read_function(&self.module)?;
        ensure!(Package::parse(&module).is_err(), "{} is signed already", self.module.display());
        let kind = compile(&module, self.kind, &self.module)?.kind();
        let stem = self.module.file_stem().unwrap_or_default().to_string_lossy();
        let name = self.name.as_deref().unwrap_or(&stem);
        let mut manifest = Manifest::new(name, &self.version, kind);
        manifest.description = &self.description;
        let origin = if self.name.is_none() { " (named after its file; see --name)" } else { "" };
        let file = Package::sign(manifest, &module, &*secrets::read_secret_key(&self.key)?)
            .map_err(|fault| usage(format_args!("cannot sign \"{name}\"{origin}: {fault}")))?;

        let path = self.output.unwrap_or_else(|| format!("{name}.osdfn").into());
        let is_function = || read_function(&path).is_ok_and(|old| Package::parse(&old).is_ok());
        secrets::save(&path, &file, Readers::Anyone, is_function)?;
        if is_standard_output(&path) {
            return Ok(Report::NONE);
        }
        Ok(describe(&Package::parse(&file)?, &path))
    }
}

/// Verify a signed function's file, and show its manifest and signer
#[derive(Args)]
pub struct Show {
    /// The signed function
    file: PathBuf,
    /// Fail unless this public key signed it
    #[arg(long, value_name = "KEY.pub")]
    signer: Option<PathBuf>,
}

impl Show {
    pub fn run(self) -> Result<Report> {
        let file = read_function(&self.file)?;
        let package = verified(&file, &self.file)?;
        if let Some(key) = &self.signer
            && secrets::read_public_key(key)? != package.signer()
        {
            bail!("{} was not signed by {}", self.file.display(), key.display());
        }
        compile(package.module(), Some(package.manifest().kind), &self.file)?;
        Ok(describe(&package, &self.file))
    }
}

/// Run a function on a local file, within a device's limits
///
/// A filter writes to standard output. A codec encodes and decodes each chunk of 64 KiB, which
/// must give the chunk back, and prints a summary.
#[derive(Args)]
pub struct Try {
    /// A WebAssembly module or a signed function
    function: PathBuf,
    /// Its input; - is standard input
    #[arg(default_value = "-")]
    file: PathBuf,
    #[command(flatten)]
    parameters: Parameters,
    /// For a module that is both
    #[arg(long, value_parser = kinds())]
    kind: Option<Kind>,
    /// Print the bytes in and out and the fuel used, in place of a filter's output
    #[arg(long)]
    summary: bool,
}

impl Try {
    pub fn run(self) -> Result<Report> {
        let input = files::open_input(&self.file)?;
        let file = read_function(&self.function)?;
        let module = if file.starts_with(b"\0asm") {
            compile(&file, self.kind, &self.function)?
        } else {
            let package = verified(&file, &self.function)?;
            compile(package.module(), Some(package.manifest().kind), &self.function)?
        };
        let (kind, parameters) = (module.kind(), self.parameters.read()?);
        let chain = [(module, parameters.as_bytes())];
        let name = || self.function.display().to_string();
        let (mut output, mut written) = (Vec::new(), 0);

        let (read, fuel) = if kind == Kind::Filter {
            let mut filters = Filters::new(&chain).with_context(name)?;
            let read = self.for_each_slice(&input, |slice, last| {
                output.clear();
                filters.run(slice, last, &mut output).with_context(name)?;
                written += output.len() as u64;
                if self.summary { Ok(()) } else { output::write_bytes(&output) }
            })?;
            (read, filters.fuel_used())
        } else {
            // As in a device, the instance that decodes is not the one that encoded.
            let start = || Codecs::new(&chain).with_context(name);
            let (mut encoder, mut decoder) = (start()?, start()?);
            let read = self.for_each_slice(&input, |chunk, _| {
                let mut stored = Vec::new();
                output.clear();
                if !chunk.is_empty() {
                    encoder.encode(chunk, random()?, &mut stored).with_context(name)?;
                    decoder.decode(&stored, &mut output).with_context(name)?;
                }
                written += stored.len() as u64;
                ensure!(output == chunk, "{}: decoding does not give the data back", name());
                Ok(())
            })?;
            (read, encoder.fuel_used() + decoder.fuel_used())
        };

        if kind == Kind::Filter && !self.summary {
            return Ok(Report::NONE);
        }
        Ok(Report::new(
            json!({ "bytes_in": read, "bytes_out": written, "fuel": fuel }),
            aligned([
                ("bytes in", size(read)),
                ("bytes out", size(written)),
                ("fuel", fuel.to_string()),
            ]),
        ))
    }

    /// Returns the length of the input.
    fn for_each_slice(
        &self,
        input: &File,
        mut work: impl FnMut(&[u8], bool) -> Result<()>,
    ) -> Result<u64> {
        let (name, mut slice, mut total) = (files::input_name(&self.file), Vec::new(), 0);
        loop {
            slice.clear();
            let length = input.take(MAX_SLICE as u64).read_to_end(&mut slice);
            total += length.with_context(|| format!("cannot read {name}"))? as u64;
            let last = slice.len() < MAX_SLICE;
            work(&slice, last)?;
            if last {
                return Ok(total);
            }
        }
    }
}

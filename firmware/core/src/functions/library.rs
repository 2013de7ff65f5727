//! Function objects: loading them, and making their modules ready to run.

use alloc::vec;
use alloc::vec::Vec;

use osd_protocol::attribute::{self, AttributeId, page};
use osd_protocol::security::Permissions;
use osd_protocol::segments::Distribution;
use osd_protocol::{Cause, ObjectId};
use osd_runtime::{Kind, Module, Package};
use zeroize::Zeroizing;

use super::{Failure, Runner, remember};
use crate::catalog::{Catalog, Link, Object};
use crate::command::Command;
use crate::limits::{MAX_FUNCTION, at_most};
use crate::refusal::{Result, ensure, invalid_field, unsupported_option};

/// Modules with their parameters, and the IDs by which to name the one that fails.
#[derive(Clone, Default)]
pub struct Runnable {
    pub stages: Vec<(Module, Zeroizing<Vec<u8>>)>,
    pub ids: Vec<ObjectId>,
}

fn refused(fault: osd_runtime::Fault) -> Failure {
    Failure::new(Cause::BadFunction, fault)
}

impl Runner<'_> {
    /// The signed function that a CREATE AND WRITE brings, once it is known to be genuine and valid,
    /// and the code of its kind.
    pub fn verify<'c>(
        &mut self,
        catalog: &mut Catalog<'_, '_>,
        command: &Command<'c>,
    ) -> Result<(Package<'c>, u8)> {
        let whole = Distribution::from_options(command.cdb.options)? == Distribution::Contiguous;
        ensure(whole && command.extension.is_empty(), unsupported_option(10))?;
        ensure(command.start() == 0, invalid_field(40))?;
        at_most(command.length(), MAX_FUNCTION, Cause::TransferTooLarge)?;
        let file = command.data(command.length())?;
        let package = Package::parse(file);
        if let Ok(package) = &package {
            ensure(catalog.trusts(package.signer())?, Cause::UntrustedVendor)?;
        }
        let (true, Ok(package)) = (self.prepared.verified, package) else {
            let (engine, file) = (self.functions.engine(), file.to_vec());
            return Err(self.suspend(move |prepared| {
                let package = Package::parse(&file).map_err(refused)?;
                package.verify().map_err(refused)?;
                engine.compile(package.module(), package.manifest().kind).map_err(refused)?;
                prepared.verified = true;
                Ok(false)
            }));
        };

        let kind = match package.manifest().kind {
            Kind::Filter => 0,
            Kind::Codec => 1,
            _ => return Err(Cause::BadFunction.into()),
        };
        Ok((package, kind))
    }

    /// Asks the functions that the command binds whether they accept their parameters, so that a
    /// mistake shows now and not at the next access.
    pub fn try_bindings(
        &mut self,
        catalog: &mut Catalog<'_, '_>,
        command: &Command<'_>,
    ) -> Result<()> {
        let mut links = Vec::new();
        for (id, value) in command.sets() {
            if attribute::page_offset(id.page) == Some(page::BINDINGS)
                && let Some(function) = ObjectId::from_bytes(value)
                && !self.prepared.tried
            {
                let page = id.page - page::BINDINGS + page::PARAMETERS;
                let given = command.sets().filter(|set| set.0 == AttributeId { page, ..id });
                let parameters = given.last().map_or(Vec::new(), |(_, value)| value.to_vec());
                links.push(catalog.link(function, parameters.into())?);
                at_most(links.len(), crate::limits::MAX_CHAIN, Cause::TooManyFunctions)?;
            }
        }
        if links.is_empty() {
            return Ok(());
        }
        links.iter().try_for_each(|link| catalog.require_trust(&link.function))?;
        let mut untried = self.compile(catalog, &links)?.stages;
        Err(self.suspend(move |prepared| {
            if let Some((module, parameters)) = untried.pop() {
                module.check_parameters(&parameters).map_err(refused)?;
            }
            prepared.tried = untried.is_empty();
            Ok(!prepared.tried)
        }))
    }

    /// The functions of a chain, if the sender may run them. A withdrawn vendor's codec still
    /// decodes, or the data would be lost.
    pub(super) fn runnable(
        &mut self,
        catalog: &mut Catalog<'_, '_>,
        links: &[Link],
        only_decodes: bool,
    ) -> Result<Runnable> {
        self.rights.require(Permissions::FUN_EXE)?;
        if !only_decodes {
            links.iter().try_for_each(|link| catalog.require_trust(&link.function))?;
        }
        self.compile(catalog, links)
    }

    fn compile(&mut self, catalog: &mut Catalog<'_, '_>, links: &[Link]) -> Result<Runnable> {
        let mut runnable = Runnable::default();
        for link in links {
            runnable.stages.push((self.module(catalog, &link.function)?, link.parameters.clone()));
            runnable.ids.push(link.function.id);
        }
        Ok(runnable)
    }

    fn module(&mut self, catalog: &mut Catalog<'_, '_>, function: &Object) -> Result<Module> {
        let instance = (function.id, function.header.incarnation);
        let (kept, limit) = (&mut self.functions.modules, self.functions.allowance.modules);
        let own = self.prepared.modules.iter().find(|known| known.0 == instance).cloned();
        let shared = kept.extract_if(.., |known| known.0 == instance).next();
        if let Some(known) = shared.or(own.clone()) {
            remember(kept, known.clone(), limit);
            // Others may push it out while this command waits for the rest of its chain.
            self.prepared.modules.extend(own.is_none().then(|| known.clone()));
            return Ok(known.1);
        }

        ensure(function.header.length <= MAX_FUNCTION, Cause::DamagedMetadata)?;
        let mut file = vec![0; function.header.length as usize];
        let read = catalog.store.read(function.data_at(0), 1, &mut file);
        read.map_err(|error| crate::refusal::Refusal::from(error).about(function.id))?;
        let engine = self.functions.engine();
        Err(self.suspend(move |prepared| {
            let package = Package::parse(&file).map_err(refused)?;
            let module = engine.compile(package.module(), package.manifest().kind);
            prepared.modules.push((instance, module.map_err(refused)?));
            Ok(false)
        }))
    }
}

//! `fastset verify`: a certificate checked with no network.

use std::{path::PathBuf, process::ExitCode};

use anyhow::{Context as _, bail};
use fastset_client::{models::Receipt, wallet::Book};
use fastset_protocol::{Certificate, Network};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::json;

use super::{Options, failure::Coded, show};
use crate::files;

/// Room for a receipt of the largest message, with its effects.
const MAX_FILE_BYTES: u64 = 64 << 20;

#[derive(clap::Args)]
#[group(id = "verify-args")]
pub struct Args {
    /// A certificate or a receipt in JSON, or - for standard input
    file: PathBuf,
    /// The network's genesis file [default: the one that the gateway is pinned to]
    #[arg(long, value_name = "FILE")]
    genesis: Option<PathBuf>,
}

pub async fn run(args: Args, options: &Options) -> anyhow::Result<ExitCode> {
    let (network, book) = match &args.genesis {
        Some(path) => (files::read_genesis(path)?, Book::default()),
        None => pinned(options)?,
    };
    let text = files::read_text(&args.file, MAX_FILE_BYTES)?;
    let (certificate, receipt) = parse(&text).with_context(|| format!("cannot use {}", args.file.display()))?;
    let invalid =
        |reason: String| Coded("invalid_certificate", format!("{} is not valid: {reason}", args.file.display()));
    let id = network.committee().check(&certificate).map_err(|error| invalid(error.to_string()))?;
    let is_other = |it: &Receipt| it.id != id || it.message.as_ref().is_some_and(|message| message.id() != id);
    if receipt.as_ref().is_some_and(is_other) {
        bail!(invalid(format!("the receipt is for one message, and its certificate for another, {id}")));
    }
    if options.json {
        show::json(&json!({"valid": true, "id": id, "network": network.id(), "message": certificate.message}));
    } else {
        say!("Valid: the message {id} is final\non the network {}", network.id());
        show::message(&book, &certificate.message);
        receipt.inspect(|_| say!("The certificate covers this message, and not the receipt's status or effects."));
    }
    Ok(ExitCode::SUCCESS)
}

fn pinned(options: &Options) -> anyhow::Result<(Network, Book)> {
    let (wallet, client) = (options.wallet()?, options.client()?);
    let unknown = || format!("the wallet has pinned no network for {}: give --genesis FILE", client.url());
    let network = wallet.pinned(client.url())?.with_context(unknown)?;
    let book = wallet.book(Some(&network.id()))?;
    Ok((network, book))
}

fn parse(text: &str) -> anyhow::Result<(Certificate, Option<Receipt>)> {
    #[derive(Deserialize)]
    struct Shape {
        status: Option<IgnoredAny>,
        votes: Option<IgnoredAny>,
    }
    let shape: Shape = serde_json::from_str(text).context("it is not a certificate or a receipt in JSON")?;
    match (shape.status, shape.votes) {
        (None, Some(_)) => Ok((serde_json::from_str(text).context("the certificate is malformed")?, None)),
        (Some(_), None) => {
            let mut receipt: Receipt = serde_json::from_str(text).context("the receipt is malformed")?;
            let missing = format!("the receipt has no certificate: `fastset receipt {} --json` gets one", receipt.id);
            Ok((receipt.certificate.take().context(missing)?, Some(receipt)))
        }
        _ => bail!("it must be a certificate, which has `votes`, or a receipt, which has a `status`"),
    }
}

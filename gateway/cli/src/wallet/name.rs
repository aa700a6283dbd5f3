//! `fastset name`: the address book.

use std::process::ExitCode;

use fastset_protocol::Kind;
use serde_json::json;

use super::{Options, show};

#[derive(clap::Args)]
#[group(id = "name-args")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Name an address. The name of a contract or an instance holds on the gateway's network only
    Add { name: String, address: String },
    /// Forget a name
    Remove { name: String },
    /// List the names, those of keys included
    List,
}

pub async fn run(args: Args, options: &Options) -> anyhow::Result<ExitCode> {
    let wallet = options.wallet()?;
    let mut network = wallet.pinned(options.client()?.url())?.map(|network| network.id());
    let book = wallet.book(network.as_ref())?;
    let (name, address, verb) = match args.action {
        Action::Add { name, address } => {
            let address = book.resolve(&address)?;
            if network.is_none() && matches!(address.kind(), Kind::Contract | Kind::Instance) {
                network = Some(options.connect().await?.session.network().id());
            }
            wallet.add_name(&name, address, network.as_ref())?;
            (name, address, "is")
        }
        Action::Remove { name } => {
            let address = wallet.remove_name(&name, network.as_ref())?;
            (name, address, "no longer names")
        }
        Action::List if options.json => {
            show::json(&json!({ "items": book.entries().collect::<Vec<_>>() }));
            return Ok(ExitCode::SUCCESS);
        }
        Action::List => {
            let width = book.entries().map(|entry| entry.name.len()).max().unwrap_or_default();
            for entry in book.entries() {
                let kind = if entry.is_key { "key" } else { entry.address.kind().as_str() };
                say!("{:width$}  {}  {kind}", show::one_line(&entry.name), entry.address);
            }
            return Ok(ExitCode::SUCCESS);
        }
    };
    if options.json {
        show::json(&json!({"name": name, "address": address}));
    } else {
        say!("{name} {verb} {address}");
    }
    Ok(ExitCode::SUCCESS)
}

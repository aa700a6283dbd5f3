//! `fastset key`.

use std::{path::PathBuf, process::ExitCode};

use anyhow::anyhow;
use fastset_client::wallet::{Error, Wallet};
use fastset_protocol::{Address, SecretKey};
use serde_json::{Value, json};

use super::{Options, context::name_or_default, show};
use crate::files;

const MAX_KEY_FILE_BYTES: u64 = 4096;

#[derive(clap::Args)]
#[group(id = "key-args")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Make a key. The first becomes the default
    New { name: String },
    /// Add a key from a file that holds its seed as 64 hex digits
    Import {
        name: String,
        /// The file, or - for standard input
        file: PathBuf,
    },
    /// List the keys and their addresses
    List,
    /// Print a key's address
    Show {
        /// [default: the wallet's default key]
        name: Option<String>,
        /// Print its secret seed instead, with which anyone can spend its money
        #[arg(long)]
        secret: bool,
    },
    /// Choose the key that signs when none is named
    Default { name: String },
}

pub async fn run(args: Args, options: &Options) -> anyhow::Result<ExitCode> {
    let wallet = options.wallet()?;
    match args.action {
        Action::New { name } => add(&wallet, &name, &SecretKey::generate()?, options)?,
        Action::Import { name, file } => {
            // The error must not quote the text, which may be nearly all of a secret.
            let key = files::read_text(&file, MAX_KEY_FILE_BYTES)?.trim().parse();
            let key = key.map_err(|_| anyhow!("{} must hold a key as 64 hex digits, and no more", file.display()))?;
            add(&wallet, &name, &key, options)?;
        }
        Action::List => list(&wallet, options)?,
        Action::Show { name, secret } => {
            let name = name_or_default(&wallet, name.as_deref())?;
            let address = *wallet.keys()?.get(&name).ok_or_else(|| Error::UnknownKey(name.clone()))?;
            let secret = secret.then(|| wallet.key(&name)).transpose()?.map(|key| key.to_hex());
            if options.json {
                let mut described = describe(&wallet, &name, address)?;
                secret.into_iter().for_each(|secret| described["secret"] = secret.into());
                show::json(&described);
            } else {
                say!("{}", secret.unwrap_or_else(|| address.to_string()));
            }
        }
        Action::Default { name } => {
            wallet.set_default_key(&name)?;
            if options.json {
                show::json(&describe(&wallet, &name, wallet.key(&name)?.address())?);
            } else {
                say!("{name} now signs when no key is named");
            }
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn add(wallet: &Wallet, name: &str, key: &SecretKey, options: &Options) -> anyhow::Result<()> {
    wallet.add_key(name, key)?;
    if options.json {
        show::json(&describe(wallet, name, key.address())?);
    } else {
        say!("{name} is {}", key.address());
        note!("Its key is in {}. Back it up: there is no other copy.", wallet.key_path(name).display());
    }
    Ok(())
}

fn list(wallet: &Wallet, options: &Options) -> anyhow::Result<()> {
    let (keys, default) = (wallet.keys()?, wallet.default_key()?);
    if options.json {
        let items = keys.iter().map(|(name, address)| describe(wallet, name, *address));
        show::json(&json!({ "items": items.collect::<Result<Vec<_>, _>>()? }));
        return Ok(());
    }
    let width = keys.keys().map(String::len).max().unwrap_or_default();
    for (name, address) in &keys {
        say!("{name:width$}  {address}{}", if default.as_ref() == Some(name) { "  default" } else { "" });
    }
    if keys.is_empty() {
        note!("The wallet has no key. Make one with `fastset key new NAME`.");
    }
    Ok(())
}

fn describe(wallet: &Wallet, name: &str, address: Address) -> Result<Value, Error> {
    let is_default = wallet.default_key()?.is_some_and(|default| default == name);
    Ok(
        json!({"name": name, "address": address, "default": is_default, "file": wallet.key_path(name).to_string_lossy()}),
    )
}

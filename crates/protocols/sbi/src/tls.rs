//! TLS in which both ends show a certificate of one authority (TS 33.501 13.1), or else only the server does.

use anyhow::{Context, Result, ensure};
use std::{path::Path, sync::Arc};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig, server::WebPkiClientVerifier};
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// One process's identity, and whom it trusts.
#[derive(Clone)]
pub struct Tls {
    pub(crate) acceptor: TlsAcceptor,
    pub(crate) connector: TlsConnector,
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let list = read.with_context(|| format!("cannot read the certificates in {}", path.display()))?;
    ensure!(!list.is_empty(), "{} holds no PEM certificate", path.display());
    Ok(list)
}

impl Tls {
    /// Reads three PEM files: this end's chain, its key, and the authorities that peers' certificates come from.
    pub fn load(certificate: &Path, key: &Path, authority: &Path) -> Result<Self> {
        Self::read([certificate, key, authority], true)
    }

    /// The same for a [northbound](crate::northbound) API, whose clients need no certificate.
    pub fn load_northbound(certificate: &Path, key: &Path, authority: &Path) -> Result<Self> {
        Self::read([certificate, key, authority], false)
    }

    fn read([certificate, key, authority]: [&Path; 3], is_mutual: bool) -> Result<Self> {
        let chain = certificates(certificate)?;
        let key = PrivateKeyDer::from_pem_file(key)
            .ok()
            .with_context(|| format!("cannot read a PEM private key from {}", key.display()))?;
        let mut roots = RootCertStore::empty();
        certificates(authority)?.into_iter().try_for_each(|root| roots.add(root))?;

        let roots = Arc::new(roots);
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, and needs no CMake or C++ to build")]
        let provider = Arc::new(tokio_rustls::rustls::crypto::ring::default_provider());

        let verifier = match is_mutual {
            true => WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build()?,
            false => WebPkiClientVerifier::no_client_auth(),
        };
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain.clone(), key.clone_key())
            .context("the certificate and the key do not go together")?;
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key)?;
        let protocol = if is_mutual { "h2" } else { "http/1.1" };
        server.alpn_protocols = vec![protocol.into()];
        client.alpn_protocols = vec![protocol.into()];
        Ok(Self { acceptor: Arc::new(server).into(), connector: Arc::new(client).into() })
    }
}

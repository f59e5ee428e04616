"""Which brokers' certificates a station accepts, in handshakes that stay in memory."""

import datetime
import ssl
from contextlib import suppress

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from commonack.net.mqtt_broker import TlsFiles

PEM = serialization.Encoding.PEM


def issue(path, name, issuer=None):
    """As mosquitto's manual makes them: an authority without key usage, or a bare certificate."""
    key, subject = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string(name)
    signer, issuer_name = issuer or (key, subject)
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(
        issuer_name, subject, key.public_key(), 1, now - day, now + day
    )
    if not issuer:
        builder = builder.add_extension(x509.BasicConstraints(True, None), critical=True)
    private = key.private_bytes(
        PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    path.write_bytes(builder.sign(signer, hashes.SHA256()).public_bytes(PEM) + private)
    return key, subject


def shake_hands(client_context, certificate, host):
    server_context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    server_context.load_cert_chain(certificate)
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client = client_context.wrap_bio(down, up, server_hostname=host)
    for side in [client, server_context.wrap_bio(up, down, server_side=True)] * 3:
        with suppress(ssl.SSLWantReadError):
            side.do_handshake()
    return client.getpeercert()["subject"]


@pytest.fixture
def broker_pem(tmp_path, monkeypatch):
    def as_in_python_3_13(**options):
        context = create_default_context(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    create_default_context = ssl.create_default_context
    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    issue(tmp_path / "broker.pem", "CN=broker.test", issue(tmp_path / "ca.pem", "CN=authority"))
    return tmp_path / "broker.pem"


def test_an_authority_that_the_user_names_may_lack_extensions(tmp_path, broker_pem):
    strict = ssl.create_default_context(cafile=tmp_path / "ca.pem")
    with pytest.raises(ssl.SSLCertVerificationError):
        shake_hands(strict, broker_pem, "broker.test")
    subject = shake_hands(TlsFiles(tmp_path / "ca.pem").context(), broker_pem, "broker.test")
    assert subject == ((("commonName", "broker.test"),),)


@pytest.mark.parametrize(("ca", "host"), [("ca.pem", "other.test"), ("other.pem", "broker.test")])
def test_another_host_or_another_authority_is_still_refused(tmp_path, broker_pem, ca, host):
    issue(tmp_path / "other.pem", "CN=authority")
    with pytest.raises(ssl.SSLCertVerificationError):
        shake_hands(TlsFiles(tmp_path / ca).context(), broker_pem, host)


def test_the_systems_authorities_stay_as_strict_as_python_has_them(broker_pem):
    assert TlsFiles().context().verify_flags & ssl.VERIFY_X509_STRICT

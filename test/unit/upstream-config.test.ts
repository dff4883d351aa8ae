import assert from 'node:assert/strict'
import { writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { test } from 'node:test'
import { readConfig } from '../../cli/base/config-file.ts'
import { resolveSettings, variableSource } from '../../cli/base/settings.ts'
import { tracker } from '../../cli/commands/tracker.ts'
import {
  openCredentials,
  parseAwsCredentials,
  parseDockerCredentials,
  parseHttpCredentials,
} from '../../tracker/origins/remote/credentials.ts'
import { until } from '../support/cluster.ts'
import { quietLog, scratch } from '../support/data.ts'
import { savedForms } from '../support/saved-forms.ts'

async function upstreamsIn(home, content) {
  await writeFile(join(home, 'tracker.toml'), content)
  const source = await readConfig(join(home, 'tracker.toml'), Object.values(tracker.settings))
  return resolveSettings(tracker.settings, [variableSource({ PEERCACHE_DATA: 'data' }), source]).upstreams
}

test('upstreams are read from a config file however it was saved, and from a variable', async (t) => {
  const home = await scratch(t)
  const text = `[upstream.Debian]
URL = "https://deb.test/debian/"
immutable = ["pool/**", "**/by-hash/**"]
fresh = "5m"
[upstream.models]
url = "s3://bucket/prefix"
credentials_file = "s3.ini"
fresh = 0
[upstream."docker.io"]
kind = "OCI"
url = "https://hub.test"
default = true
`
  for (const [form, bytes] of savedForms(text)) {
    const [debian, models, hub] = await upstreamsIn(home, bytes)
    assert.deepEqual(
      [debian.name, debian.url, debian.immutable, debian.freshMs],
      ['debian', 'https://deb.test/debian', ['pool/**', '**/by-hash/**'], 300_000],
      form,
    )
    assert.deepEqual([models.kind, models.credentialsFile, models.freshMs], ['s3', join(home, 's3.ini'), 0], form)
    assert.deepEqual([hub.name, hub.kind, hub.isDefault, hub.freshMs], ['docker.io', 'oci', true, 60_000], form)
  }
  const { upstreams } = resolveSettings(tracker.settings, [
    variableSource({ PEERCACHE_DATA: 'data', PEERCACHE_UPSTREAM: 'a=http://a.test b=s3://b' }),
  ])
  assert.deepEqual(
    upstreams.map(({ name, kind }) => `${name} ${kind}`),
    ['a http', 'b s3'],
  )
})

test('a wrong upstream is refused by name and cause, and a password in its URL is not repeated', async (t) => {
  const home = await scratch(t)
  const url = 'url = "https://a.test"'
  for (const [text, cause] of [
    ['[upstream.a]', /upstream: a: url is missing/],
    ['[upstream.a]\nurl = "https://user:secret@a.test"', /a: url: it may not have a user/],
    ['[upstream.a]\nurl = "https://a.test/?token=secret"', /query/],
    ['[upstream.a]\nurl = "ftp://secret@a.test"', /https:\/\/ or http:\/\//],
    [`[upstream.a]\n${url}\npassword = "secret"`, /unknown key "password"/],
    [`[upstream.a]\n${url}\ndefault = true`, /unknown key "default"; the keys for the kind http/],
    [`[upstream.a]\n${url}\nconnections = 0`, /connections: it must be 1 or more/],
    [`[upstream.a]\n${url}\n[upstream.A]\n${url}`, /"A" is given twice/],
    [`[upstream.docker.io]\n${url}`, /\[upstream."docker.io"\]/],
    [`[upstream]\n${url}`, /must be a table/],
    [`[[upstream]]\n${url}`, /must be a table/],
    [['a', 'b'].map((name) => `[upstream.${name}]\n${url}\nkind = "oci"\ndefault = true`).join('\n'), /only one/],
  ]) {
    const { code, message } = await upstreamsIn(home, text).then(assert.fail, (error) => error)
    assert.match(message, cause)
    assert.deepEqual([code, message.includes('secret')], ['invalid', false], message)
  }
})

test('credentials are read however their file was saved, are read again when it changes, and appear in no error', async (t) => {
  const credentialsFile = join(await scratch(t), 'credentials')
  const open = async (content, parse) => {
    await writeFile(credentialsFile, content)
    return openCredentials({ name: 'up', credentialsFile }, parse, quietLog)
  }
  const basic = `Basic ${btoa('user:secret')}`
  const logins = { 'other.test': { auth: btoa('no:no') }, 'https://index.docker.io/v1/': { auth: btoa('user:secret') } }
  for (const [text, parse, expected, malformed] of [
    ['user:secret\n', parseHttpCredentials, basic, 'secret'],
    ['bearer secret\n', parseHttpCredentials, 'Bearer secret', 'Bearer secret\nsecret'],
    [
      '[default]\naws_access_key_id=no\n[profile farm]\n; a comment\nAWS_ACCESS_KEY_ID = KEY\naws_secret_access_key = "se/cret+"\n',
      (text) => parseAwsCredentials(text, 'farm'),
      { accessKeyId: 'KEY', secretAccessKey: 'se/cret+', sessionToken: undefined },
      '[farm]\naccess_key = secret',
    ],
    [
      JSON.stringify({ auths: logins }, undefined, 2),
      (text) => parseDockerCredentials(text, 'https://registry-1.docker.io'),
      basic,
      '{"auths": secret}',
    ],
  ]) {
    for (const [form, bytes] of savedForms(text)) assert.deepEqual(await (await open(bytes, parse))(), expected, form)
    await assert.rejects(
      open(malformed, parse),
      ({ code, message }) => code === 'invalid' && !/secret(?!_access_key)/.test(message),
    )
  }
  const current = await open('Bearer first', parseHttpCredentials)
  await writeFile(credentialsFile, 'Bearer second')
  await until('the new credentials are used', async () => (await current()) === 'Bearer second')
})

test("a login in Docker's config.json that is not base64 is refused, and not sent as other bytes", () => {
  for (const auth of ['user:secret', 'ｄXNlcjpwYXNz', btoa('secret')])
    assert.throws(() => parseDockerCredentials(JSON.stringify({ auths: { 'a.test': { auth } } }), 'https://a.test'), {
      message: 'its "auth" for a.test must be USER:PASSWORD in base64',
    })
})

import assert from 'node:assert/strict'
import { execFileSync, spawnSync } from 'node:child_process'
import { linkSync, readFileSync } from 'node:fs'
import { posix } from 'node:path'
import { test } from 'node:test'
import fc from 'fast-check'
import { Header } from 'tar/header'
import { expand } from '../../agent/tree/expansion.ts'
import { manifestText } from '../../shared/model/manifest-text.ts'
import { limits } from '../../shared/base/limits.ts'
import { parseManifest } from '../../shared/model/manifest.ts'
import { hexOf, scratch, seeded } from '../support/data.ts'
import { skipUnless } from '../support/requirements.ts'
import { savedForms } from '../support/saved-forms.ts'
import { entryFor, makeTree } from '../support/trees.ts'

/** Blobs in memory. `add` takes a hash of the test's choosing too, which is the only way to make a cycle. */
function memoryBlobs() {
  const blobs = new Map()
  const add = (contents, digest = undefined) => {
    const bytes = Buffer.isBuffer(contents)
      ? contents
      : Buffer.from(typeof contents === 'string' ? contents : JSON.stringify(contents))
    blobs.set((digest ??= hexOf(bytes)), bytes)
    return digest
  }
  const source = {
    resolve: async (ids) => ids.map(({ digest }) => ({ digest, size: blobs.get(digest).length })),
    readWhole: async ({ digest }) => blobs.get(digest),
    withBlob: ({ digest }, use) => use(async (offset, length) => blobs.get(digest).subarray(offset, offset + length)),
  }
  const treeOf = async (manifest, digest) => (await expand({ digest: add(manifest, digest), size: 1 }, source)).tree
  const contentsOf = ({ files, blobs: listed }) =>
    Object.fromEntries(
      files.map(({ path, blob, slice }) => [
        path,
        String(blobs.get(listed[blob].digest).subarray(slice?.offset, slice && slice.offset + slice.size)),
      ]),
    )
  return { add, treeOf, contentsOf }
}

function tarOf(...members) {
  return Buffer.concat(
    members.flatMap(({ text = '', ...fields }) => {
      const header = Buffer.alloc(512)
      new Header({ type: 'File', mode: 0o644, size: text.length, ...fields }).encode(header)
      return [header, Buffer.from(text.padEnd(Math.ceil(text.length / 512) * 512, '\0'))]
    }),
  )
}

test('includes are read root first, then left to right and depth first, and the first definition wins', async () => {
  const { add, treeOf, contentsOf } = memoryBlobs()
  const file = (text) => (add(text), entryFor(text))
  const deep = add({ files: { a: file('deep'), b: file('deep'), c: file('deep') }, command: ['deep'], read_only: 2 })
  const left = add({ files: { a: file('left'), b: file('left') }, includes: [deep] })
  const right = add({
    files: { c: file('right'), d: file('right') },
    command: ['right'],
    relative_cwd: 'x/y',
    includes: [deep],
  })
  const tree = await treeOf({ files: { a: file('root') }, includes: [left, right] })
  assert.deepEqual(contentsOf(tree), { a: 'root', b: 'left', c: 'deep', d: 'right' })
  assert.deepEqual([tree.command, tree.cwd, tree.readOnly, tree.directories], [['deep'], 'x/y', 2, ['x', 'x/y']])
})

test('read_only may be a boolean, and is 1 where absent', async () => {
  for (const [given, meant] of [
    [undefined, 1],
    [true, 1],
    [false, 0],
    [0, 0],
    [2, 2],
  ]) {
    assert.equal((await memoryBlobs().treeOf({ files: {}, read_only: given })).readOnly, meant)
  }
})

test('a manifest as editors save it, with capital hex digits, reads as the clean one', () => {
  const manifest = {
    algo: 'sha-256',
    files: { 'é/a': entryFor('a', { m: 0o100755 }), b: { l: 'é/a' } },
    version: '1.4',
  }
  const clean = parseManifest(Buffer.from(JSON.stringify(manifest)))
  assert.equal(clean.files[0].mode, 0o755)
  const text = `${JSON.stringify(manifest, undefined, 2).replace(/[0-9a-f]{64}/, (hex) => hex.toUpperCase())}\n`
  for (const [name, bytes] of savedForms(text)) assert.deepEqual(parseManifest(bytes), clean, name)
})

test('a hostile or malformed manifest is refused by what is wrong with it', async () => {
  const { add, treeOf } = memoryBlobs()
  const a = entryFor('a')
  const archive = (t, bytes) => (add(bytes), { files: { 'in/x': entryFor(bytes, { t }) } })
  const cases = [
    [{ files: { '../x': a } }, /"\.\.\/x" has "\.\."/],
    [{ files: { '..\\x': a } }, /has "\.\."/],
    [{ algo: 'sha-256', files: { 'a\\..\\..\\x': { ...a, m: 0o644 } }, version: '1.6' }, /has "\.\."/],
    [{ files: { 'C:\\x': a } }, /is absolute/],
    [{ files: { '\\\\server\\x': a } }, /is absolute/],
    [{ files: { '/etc/x': a } }, /"\/etc\/x" is absolute/],
    [{ files: { 'a\0b': a } }, /no file name can have/],
    [{ files: { ['n'.repeat(256)]: a } }, /name of more than 255 bytes/],
    [{ files: { ['d/'.repeat(2048) + 'x']: a } }, /4096 bytes or more/],
    [{ files: { '.': a } }, /names no file/],
    [{ files: { out: { l: '/tmp' }, 'out/x': a } }, /"out" is both a link and a directory/],
    [
      { files: { out: { l: '/tmp' } }, includes: [add({ files: { 'out/x': a } })] },
      /"out\/x" needs "out" to be a directory, and that is a link/,
    ],
    [{ files: { out: { l: '/tmp' } }, dirs: ['out/made'] }, /needs "out" to be a directory/],
    [{ files: { out: { l: '/tmp' } }, relative_cwd: 'out' }, /in "relative_cwd", "out" needs/],
    [{ relative_cwd: '../..' }, /has "\.\."/],
    [{ dirs: ['a/../../b'] }, /has "\.\."/],
    [{ files: { x: { ...a, l: 'y' } } }, /"x" must have one of "h" and "l"/],
    [{ files: { x: { h: a.h } } }, /"x" needs a size/],
    [{ files: { x: { ...a, s: 1e18 } } }, /"x" needs a size/],
    [{ files: { x: { ...a, s: 0 } } }, /size of "x" is not that of its content/],
    [{ files: { x: a, y: { ...a, s: 2 } } }, /"y" has the hash of another entry, and another size/],
    [{ files: { x: { ...a, t: 'zip' } } }, /"t" other than/],
    [{ files: { x: { l: '' } } }, /target that no link can have/],
    [{ algo: 'sha-1', files: { x: a } }, /"h" of "x" is not a sha-1 hash/],
    [{ algo: 'md5' }, /"algo" is not one of/],
    [{ version: '2.0' }, /"version" is not 1\.x/],
    [{ files: [] }, /"files" is not an object/],
    [{ files: {}, fiels: {} }, /unknown key "fiels"/],
    [{ command: 'ls' }, /"command" is not a list/],
    [{ read_only: 3 }, /"read_only"/],
    ['{"files":{', /not valid JSON/],
    ['plain text', /not a \.isolated file/],
    [`{"files":${'['.repeat(1e6)}`, /nested deeper/],
    [String.raw`{"command":["\\",[[[]]]]}`, /nested deeper/],
    [String.raw`{"command":["\"[[[[",0]}`, /"command" is not a list/],
    ['{"command":["\\', /not valid JSON/],
    [`{"dirs":[${'0,'.repeat(3e6)}0]}`, /more than 400000 entries/],
    [{ dirs: Array.from({ length: 300 }, (_, n) => `${n}${'/d'.repeat(2000)}`) }, /paths add up to more than/],
    [{ includes: Array(limits.maxIncludes + 1).fill(a.h) }, /more than 1000 includes/],
    [{ includes: [add('{"files":1}')] }, /in the include sha256:\w+, "files" is not an object/],
    [
      archive('tar', tarOf({ path: '../../x', text: 'x' })),
      /in the archive "in\/x", the path "\.\.\/\.\.\/x" has "\.\."/,
    ],
    [archive('tar', tarOf({ path: '/x', text: 'x' })), /"\/x" is absolute/],
    [
      archive('tar', tarOf({ path: 'l', type: 'SymbolicLink', linkpath: '/tmp' }, { path: 'l/x' })),
      /needs "in\/l" to be a directory/,
    ],
    [archive('tar', tarOf({ path: 'h', type: 'Link', linkpath: '/etc/passwd' })), /is absolute/],
    [archive('tar', tarOf({ path: 'h', type: 'Link', linkpath: 'nothing' })), /hard link to no earlier file/],
    [archive('tar', tarOf({ path: 'null', type: 'CharacterDevice' })), /"null" is no file, link or directory/],
    [archive('tar', tarOf({ path: 'x', text: 'x'.repeat(600) }).subarray(0, 1024)), /cut short in "x"/],
    [archive('tar', Buffer.from('\x1f\x8b compressed')), /no tar header at byte 0/],
    [archive('ar', Buffer.from(`!<arch>\n${'../x'.padEnd(48)}${'1'.padEnd(10)}\`\nx`)), /has "\.\."/],
    [archive('ar', Buffer.from('!<thin>\n')), /not an ar archive/],
  ]
  for (const [manifest, message] of cases) await assert.rejects(treeOf(manifest), { code: 'invalid', message })
  const loop = 'f'.repeat(64)
  await assert.rejects(treeOf({ includes: [add({ includes: [loop] })] }, loop), /sha256:f+ includes itself/)
})

test('includes that double at every level are read once each', async () => {
  const { add, treeOf } = memoryBlobs()
  let top = add({ dirs: ['bottom'] })
  for (let level = 0; level < 200; level++) top = add({ includes: [top, top] })
  assert.deepEqual((await treeOf({ includes: [top] })).directories, ['bottom'])
})

const skip = skipUnless(
  ['tar', 'ar'].every((tool) => spawnSync(tool, ['--version']).status === 0),
  'needs GNU tar and ar',
)

test(
  "the members of real archives unpack into their entry's parent, with long names, links and modes",
  { skip },
  async (t) => {
    const long = `${'long'.repeat(40)}.txt`
    const home = makeTree(await scratch(t), {
      [`src/sub/${long}`]: 'long',
      'src/run': ['odd', 0o755],
      'src/to': { link: `sub/${long}` },
      'src/empty': null,
    })
    linkSync(`${home}/src/run`, `${home}/src/twin`)
    const { add, treeOf, contentsOf } = memoryBlobs()
    const treeOfArchive = (t, bytes) => (add(bytes), treeOf({ files: { 'in/pack': entryFor(bytes, { t }) } }))
    for (const format of ['gnu', 'pax']) {
      const tree = await treeOfArchive(
        'tar',
        execFileSync('tar', ['-c', `--format=${format}`, '-C', `${home}/src`, '.']),
      )
      assert.deepEqual(contentsOf(tree), { [`in/sub/${long}`]: 'long', 'in/run': 'odd', 'in/twin': 'odd' }, format)
      assert.deepEqual(tree.links, [{ path: 'in/to', target: `sub/${long}` }])
      assert.deepEqual(tree.directories.toSorted(), ['in', 'in/empty', 'in/sub'])
      assert.equal(tree.files.find(({ path }) => path === 'in/run').mode, 0o755)
    }
    execFileSync('ar', ['rcU', 'pack.a', 'src/run', `src/sub/${long}`], { cwd: home })
    assert.deepEqual(contentsOf(await treeOfArchive('ar', readFileSync(`${home}/pack.a`))), {
      'in/run': 'odd',
      [`in/${long}`]: 'long',
    })
    const bsd = Buffer.from(`!<arch>\n${'#1/7'.padEnd(40)}${'644'.padEnd(8)}${'10'.padEnd(10)}\`\nsub/b cbsd`)
    assert.deepEqual(contentsOf(await treeOfArchive('ar', bsd)), { 'in/sub/b c': 'bsd' })
  },
)

test('whatever tree is accepted stays inside its top, and has nothing beneath a link or a file', async () => {
  const path = fc
    .array(fc.constantFrom('a', 'b', 'a', 'b', 'c', '.', '', '..'), { minLength: 1, maxLength: 3 })
    .map((parts) => parts.join('/'))
  const manifest = fc.record({
    files: fc.dictionary(path, fc.constantFrom(entryFor('a'), { l: '/tmp' }), { maxKeys: 3 }),
    dirs: fc.array(path, { maxLength: 1 }),
  })
  const seen = new Set()
  const property = fc.asyncProperty(manifest, manifest, async (root, included) => {
    const { add, treeOf } = memoryBlobs()
    const tree = await treeOf({ ...root, includes: [add(included)] }).catch((error) =>
      assert.equal(error.code, 'invalid'),
    )
    seen.add(tree && tree.files.length + tree.links.length > 1)
    const paths = tree ? [...tree.directories, ...[...tree.files, ...tree.links].map(({ path }) => path)] : []
    assert.equal(new Set(paths).size, paths.length)
    for (const one of paths) {
      assert.equal(posix.resolve('/top', one), `/top/${one}`)
      assert.ok(['.', ...tree.directories].includes(posix.dirname(one)))
    }
  })
  await fc.assert(property, seeded(1000))
  assert.equal(seen.size, 3)
})

test('a manifest is written with keys in the order of their UTF-8 bytes, and no spaces', () => {
  const paths = ['😀', '\uff5e', '__proto__', '9', '10']
  const walked = {
    files: [{ path: 'b', mode: 0o644, size: 1 }],
    links: paths.map((path) => ({ path, target: 'b' })),
    emptyDirectories: ['z', 'y'],
  }
  const text = manifestText({ algo: 'sha-256', command: [], cwd: '', includes: [] }, walked, [hexOf('b')])
  const link = (path) => `"${path}":{"l":"b"}`
  const files = [
    ...['10', '9', '__proto__'].map(link),
    `"b":{"h":"${hexOf('b')}","m":420,"s":1}`,
    link('\uff5e'),
    link('😀'),
  ]
  assert.equal(text, `{"algo":"sha-256","dirs":["y","z"],"files":{${files}},"version":"1.6"}`)
  assert.equal(parseManifest(Buffer.from(text)).links.length, 5)
})

test("an archive's members come before an include's files, and within it the last of a name wins", async () => {
  const { add, treeOf, contentsOf } = memoryBlobs()
  const tar = tarOf(
    { path: 'a', text: 'old' },
    { path: 'l', type: 'SymbolicLink', linkpath: 'a' },
    { path: 'twin', type: 'Link', linkpath: 'l' },
    { path: 'a', text: 'new' },
  )
  for (const contents of [tar, 'included']) add(contents)
  const tree = await treeOf({
    files: { archive: entryFor(tar, { t: 'tar' }) },
    includes: [add({ files: { a: entryFor('included') } })],
  })
  assert.deepEqual(
    [contentsOf(tree), tree.links],
    [
      { a: 'new' },
      [
        { path: 'l', target: 'a' },
        { path: 'twin', target: 'a' },
      ],
    ],
  )
})

test('an entry that is nearly as archive writes it is read like any other', () => {
  const h = hexOf(Buffer.from('content'))
  const read = (entry, more = {}, path = 'a/b') =>
    parseManifest(Buffer.from(JSON.stringify({ files: { [path]: entry }, ...more }))).files[0]
  const file = { path: 'a/b', id: { kind: 'digest', digest: h }, size: 7, mode: 0o755, archive: undefined }
  const plain = { h, m: 0o755, s: 7 }
  for (const entry of [plain, { ...plain, h: h.toUpperCase() }, { ...plain, m: 0o100755 }])
    assert.deepEqual([read(entry), read(entry, {}, './a//b')], [file, file])
  assert.equal(read({ ...plain, t: 'tar' }).archive, 'tar')
  assert.throws(() => read({ ...plain, x: 1 }), /unknown key/)
  assert.throws(() => read({ ...plain, l: 'a' }), /must have one of/)
  assert.throws(() => read(plain, { algo: 'sha-1' }), /is not a sha-1 hash/)
  assert.throws(() => read(plain, {}, 'a/../b'), /has ".." in it/)
})

test('backslashes are separators, except in a manifest that archive could have written', () => {
  const read = (manifest) => {
    const { files, links, cwd } = parseManifest(Buffer.from(JSON.stringify(manifest)))
    return [
      ...files.map(({ path, mode }) => `${path} ${mode.toString(8)}`),
      ...links.map(({ path, target }) => `${path} -> ${target}`),
      cwd,
    ]
  }
  const [{ h, s }, header] = [entryFor('a'), { algo: 'sha-256', version: '1.6' }]
  const link = { 'a\\l': { l: 'c\\d' } }
  const windows = { ...header, files: { 'a\\b': { h, s }, ...link }, relative_cwd: 'out\\Release' }
  assert.deepEqual(read(windows), ['a/b 755', 'a/l -> c/d', 'out/Release'])
  assert.deepEqual(read({ ...windows, files: link }), ['a/l -> c/d', 'out/Release'])
  assert.deepEqual(read({ files: { 'a\\b': { h, m: 0o644, s } }, version: '1.4' }), ['a/b 644', undefined])
  assert.deepEqual(read({ ...windows, files: { 'a\\b': { h, m: 0o644, s }, ...link } }), [
    'a\\b 644',
    'a\\l -> c\\d',
    'out\\Release',
  ])
  assert.deepEqual(read({ ...header, files: link }), ['a\\l -> c\\d', undefined])
  assert.deepEqual(read({ ...windows, files: link, dirs: ['out\\Release'] }), ['a\\l -> c\\d', 'out\\Release'])
})

test('invalid JSON is refused with its line and column', () => {
  for (const [text, place] of [
    ['{"files":{},}', 'line 1, column 13'],
    ['{\r\n  "files": {\r\n    "a": {"l": b}\r\n  }\r\n}', 'line 3, column 16'],
    ['{"files":{"a\\q":{}}}', 'line 1, column 13'],
    ['{"files":{}\n"dirs":[]}', 'line 2, column 1'],
    ['{"dirs":["a" "b"]}', 'line 1, column 14'],
    ['{"files":{}} x', 'line 1, column 14'],
    ['{"files":{\n', 'line 2, column 1'],
  ])
    assert.throws(() => parseManifest(Buffer.from(text)), { message: `it is not valid JSON at ${place}` })
})

test('an archive is refused if a name in it is not UTF-8, in any of the forms that a name has', { skip }, async (t) => {
  const { add, treeOf } = memoryBlobs()
  const home = await scratch(t)
  const make = (script) => {
    const made = spawnSync(
      'sh',
      [
        '-ec',
        `cd "$(mktemp -d -p .)"; n=$(printf 'm\\344rz'); long=$(printf %0120d 0); ${script}; cat ../made; rm ../made`,
      ],
      { cwd: home },
    )
    assert.equal(made.status, 0, String(made.stderr))
    return made.stdout
  }
  const tar = (format, script) => ['tar', make(`${script}; tar --format=${format} -cf ../made *`)]
  for (const [kind, bytes] of [
    ...['gnu', 'pax'].flatMap((format) =>
      ['touch $n', 'touch $long$n', 'ln -s $n link', 'ln -s $long$n link'].map((script) => tar(format, script)),
    ),
    [
      'tar',
      make(
        'mkdir -p $n/${long%????????????????????????}; touch $n/${long%????????????????????????}/file; tar --format=ustar -cf ../made $n/*/file',
      ),
    ],
    ['ar', make('touch $n; ar rc ../made *')],
    ['ar', make('touch $long$n; ar rc ../made *')],
  ]) {
    add(bytes)
    await assert.rejects(treeOf({ files: { x: entryFor(bytes, { t: kind }) } }), /has the name .* which is not UTF-8/)
  }
  // The short form of a long name may end in the middle of a character.
  for (const [kind, bytes] of ['gnu', 'pax'].map((format) => tar(format, `touch x${'é'.repeat(80)}`))) {
    add(bytes)
    assert.equal((await treeOf({ files: { x: entryFor(bytes, { t: kind }) } })).files[0].path, `x${'é'.repeat(80)}`)
  }
})

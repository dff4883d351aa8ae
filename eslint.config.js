import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import typescript from 'typescript-eslint'

const layers = ['shared', 'tracker', 'agent', 'client', 'cli']

/** Forbids `files` every import, static or dynamic, that matches one of the patterns. */
function forbid(files, ...bans) {
  const selectors = bans.map(({ regex, message }) => ({
    selector: `ImportExpression[source.value=/${regex.replaceAll('/', '\\u002f')}/]`,
    message,
  }))
  return {
    files,
    rules: {
      'no-restricted-imports': ['error', { patterns: bans }],
      'no-restricted-syntax': ['error', ...selectors],
    },
  }
}

/** Imports run one way: cli to client, agent and tracker; each of those to shared. */
function otherLayers(layer) {
  const others = [...layers, 'test'].filter((other) => other !== layer && other !== 'shared')
  return { regex: `^([.][.]/)+(${others.join('|')})/`, message: `${layer}/ may import only itself and shared/.` }
}

const daemonLibraries = {
  regex: 'libp2p|^level$|/shared/(rpc|database|wire)/',
  message: 'The client must start quickly: it never loads libp2p, Level or the wire protocol.',
}

export default defineConfig(
  { ignores: ['dist', '.bundled', '**/*_pb.ts'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ['test/**/*.ts'], extends: [typescript.configs.recommended] },
  {
    files: layers.map((layer) => `${layer}/**/*.ts`),
    extends: [typescript.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      '@typescript-eslint/no-confusing-void-expression': ['error', { ignoreArrowShorthand: true }],
    },
  },
  ...['shared', 'tracker', 'agent'].map((layer) => forbid([`${layer}/**`], otherLayers(layer))),
  forbid(['client/**'], otherLayers('client'), daemonLibraries),
  forbid(['cli/**'], { regex: '^([.][.]/)+test/', message: 'The product never imports its tests.' }),
)

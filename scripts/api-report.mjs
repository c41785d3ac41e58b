// Compares each entry point's declarations with its report under api/. With --write, updates the reports.
import { mkdirSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join, resolve } from 'node:path';
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor';

const localBuild = process.argv.includes('--write');
const reportTempFolder = mkdtempSync(join(tmpdir(), 'finder-cache-api-'));
const entries = Object.values(JSON.parse(readFileSync('package.json', 'utf8')).exports).flatMap(
  ({ types }) => types ?? [],
);
const quiet = { logLevel: 'none', addToApiReportFile: false };
mkdirSync('api', { recursive: true });

for (const entry of entries) {
  const reportFileName = basename(entry, '.d.ts');
  const compilerOptions = { module: 'nodenext', target: 'es2023', strict: true, skipLibCheck: true, types: ['node'] };
  const config = ExtractorConfig.prepare({
    packageJsonFullPath: resolve('package.json'),
    configObject: {
      projectFolder: resolve('.'),
      mainEntryPointFilePath: resolve(entry),
      newlineKind: 'lf',
      compiler: { overrideTsconfig: { compilerOptions, files: [entry] } },
      // A type that is reachable is part of the API, exported or not.
      apiReport: {
        enabled: true,
        reportFileName,
        reportFolder: 'api',
        reportTempFolder,
        includeForgottenExports: true,
      },
      messages: { extractorMessageReporting: { default: quiet }, tsdocMessageReporting: { default: quiet } },
    },
  });
  const { apiReportChanged, errorCount } = Extractor.invoke(config, {
    localBuild,
    messageCallback(message) {
      message.handled = message.logLevel !== 'error';
    },
  });
  if (errorCount > 0 || (apiReportChanged && !localBuild)) {
    console.error(`The API of ${entry} is not what api/ says. If that is meant, run 'npm run check:api -- --write'.`);
    process.exitCode = 1;
  }
}
rmSync(reportTempFolder, { recursive: true });

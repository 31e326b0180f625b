const js = require("@eslint/js");
const globals = require("globals");

module.exports = [
  js.configs.recommended,
  { ignores: ["io/**"], languageOptions: { sourceType: "commonjs", globals: globals.node } },
  { files: ["io/**/*.js"], languageOptions: { sourceType: "module", globals: globals.browser } },
];

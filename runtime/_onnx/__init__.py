"""Reading and editing ONNX files without the `onnx` package, which line devices lack."""

"""A graph that stands in for one of anomalib's."""

PEER = """<ir_version: 8, opset_import: ["" : 17]>
peer (float[1,3,8,8] image) => (float[1,1,1,1] score) { score = ReduceMax(image) }"""

"""The joints that we know a biped by, under Mixamo's names."""

SIDES = ("Left", "Right")
SPINE = ("Spine", "Spine1", "Spine2")
TRUNK = ("Hips", *SPINE, "Neck", "Head", "HeadTop")
ARM = ("Shoulder", "Arm", "ForeArm", "Hand", "Finger")
LEG = ("UpLeg", "Leg", "Foot", "Toe")
ARMS = tuple(tuple(side + joint for joint in ARM) for side in SIDES)
LEGS = tuple(tuple(side + joint for joint in LEG) for side in SIDES)
LOWER_LIMBS = tuple(limb[-3:] for limb in (*ARMS, *LEGS))  # from the elbow or knee on
CHAINS = (TRUNK, *ARMS, *LEGS)
ROLES = tuple(role for chain in CHAINS for role in chain)
REQUIRED = ("Hips", "Neck", *(side + joint for side in SIDES for joint in (*ARM[1:4], *LEG[:3])))

# Every length in the solvers is for a body whose trunk, from Hips to Neck, is this many metres.
HUMAN_TRUNK = 0.53
